"""Correcting the filter's estimate by kriging the accepted reports along the two traffic waves."""
