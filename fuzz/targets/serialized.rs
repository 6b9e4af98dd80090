//! A user that is found in the output of PHP's `serialize()` is a part of it.
#![no_main]

use handstamp_core::serialized::{Finding, find};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    if let Finding::Name(user) = find(text, b"**.id") {
        assert!(!user.is_empty() && text.as_ptr_range().contains(&user.as_ptr()));
    }
});
