//! A failed deploy, an undo or a repair never leaves visitors worse off.
