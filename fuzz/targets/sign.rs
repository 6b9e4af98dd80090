//! No request makes the search for signs panic, and it reads nothing beyond its reach.
#![no_main]

use handstamp_core::seal::sign::{REACH, find};

libfuzzer_sys::fuzz_target!(|input: (&str, &str, &[u8])| {
    let (path, query, body) = input;
    find(path, query, body);
    let mut long = body.to_vec();
    long.resize(REACH, b' ');
    let found = find(path, query, &long);
    long.extend(b"\"&password=\": name=pwd");
    assert_eq!(find(path, query, &long), found);
});
