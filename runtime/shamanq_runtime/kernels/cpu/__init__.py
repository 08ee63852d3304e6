"""The C library and its Python binding. Nothing here needs torch."""
