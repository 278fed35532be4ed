//! Runs that fail, or are cancelled, outside their stages.
