"""One filter over several threads or processes: the engine, its workers, their tree, and zones."""
