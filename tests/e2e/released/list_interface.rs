//! Prints a listing for `scripts/record-release`: `commands PROGRAM`, or `library RUSTDOC_JSON`.

// The comparing half of these modules is for the tests.
#![allow(dead_code, clippy::unwrap_used)]

mod commands;
mod library;
mod listing;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let listing = match arguments.as_slice() {
        [kind, program] if kind == "commands" => commands::of_program(program),
        [kind, file] if kind == "library" => {
            let json = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
            library::list(&json, &listing::Listing::default())
        }
        _ => panic!("give `commands PROGRAM` or `library RUSTDOC_JSON`"),
    };
    print!("{listing}");
}
