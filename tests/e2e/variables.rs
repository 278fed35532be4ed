//! Variables, secrets and names, as people write them.
