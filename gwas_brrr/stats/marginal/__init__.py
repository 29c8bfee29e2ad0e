"""The parts that make each trait's regression on every SNP of a genome quick."""
