//! No invented or altered token passes.
#![no_main]

use handstamp_core::{
    credential::Secret,
    csrf::{TokenKind, token},
};

libfuzzer_sys::fuzz_target!(|input: (&str, u8, u8)| {
    let secret = Secret::new([1; 32]);
    let (text, at, mask) = input;
    let issued = token::mint(&secret, TokenKind::Post, None, 0, [2; 16]);
    let mut altered = issued.clone().into_bytes();
    altered[usize::from(at) % issued.len()] ^= mask;
    for text in [text, &String::from_utf8_lossy(&altered)] {
        assert_eq!(
            token::verify(&secret, TokenKind::Post, text, 0).is_ok(),
            text == issued
        );
    }
});
