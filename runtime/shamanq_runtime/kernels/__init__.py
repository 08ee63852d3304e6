"""Products with packed layers and tables: in plain torch, in C and in Triton."""
