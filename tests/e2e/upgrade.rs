//! An upgrade from the released binary.
