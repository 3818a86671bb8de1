"""Settings and road tables, from TOML, a workbook or the built-in road."""
