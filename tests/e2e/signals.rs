//! Every process gets its stop signal and its drain time.
