//! No token that is invented is signed by a key that it does not have.
#![no_main]

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use handstamp_core::{
    binding::{SignedTime, token::Token},
    record::PublicKey,
};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    let _ = SignedTime::parse(text);
    // The second form lets the fuzzer write JSON, which it would not find through base64.
    let parts = text.split(|&byte| byte == b'|');
    let encoded: Vec<_> = parts.map(|part| URL_SAFE_NO_PAD.encode(part)).collect();
    for text in [text, encoded.join(".").as_bytes()] {
        let Some(token) = Token::parse(text) else {
            continue;
        };
        let _ = token
            .own_key()
            .map(|key| token.challenge_signed_by(&key).is_some());
        let stored = PublicKey::Rs256(vec![0xc5; 256], vec![1, 0, 1]);
        assert!(token.challenge_signed_by(&stored).is_none());
    }
});
