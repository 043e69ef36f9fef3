//! Input and output files, through the binary.
