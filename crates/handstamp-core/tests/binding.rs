//! The tokens of device binding.

#![cfg(feature = "device-binding")]

use handstamp_core::binding::token::Token;
use proptest::{prelude::*, test_runner::RngSeed};

/// A registration and a refresh, as Chromium 156 sent them.
const SENT: [(&str, &str); 2] = [
    (
        "eyJhbGciOiJFUzI1NiIsImp3ayI6eyJjcnYiOiJQLTI1NiIsImt0eSI6IkVDIiwieCI6InJDTnRNaENEbjZmMnFGZUItT2cwWGRfbGZRNFZQbG93MURWM05DR2dGMzAiLCJ5IjoiZWJWZGRqcVYtblFXTHkyaU0zU0l3cHc3aTdkaWNZRUE3a0NISU5icTNBUSJ9LCJ0eXAiOiJkYnNjK2p3dCJ9.eyJqdGkiOiJEX2t3S1l2Q2NIdGp6dmpRIn0.Y_MWDoLByXOpgftubVTtMnL4uhgadoPO3hk2sITSdecg4WYKp7p7i0eDQ79wFjnwQwvR7elSyA2QN3-55PSq3Q",
        "D_kwKYvCcHtjzvjQ",
    ),
    (
        "eyJhbGciOiJFUzI1NiIsInR5cCI6ImRic2Mrand0In0.eyJqdGkiOiI3S0NwVU1YblgtNVZtdzhhIn0.vgcZw8MfxvWZKd2Uc41YoDAeOzadDjlQoGHy0MVwtRmm8Xc_6DCChCMPl3ICEA_lbLLrbmlnzozKThxrT_uCnA",
        "7KCpUMXnX-5Vmw8a",
    ),
];

fn challenge(token: &[u8]) -> Option<String> {
    let key = Token::parse(SENT[0].0.as_bytes())?.own_key()?;
    Some(Token::parse(token)?.challenge_signed_by(&key)?.into())
}

#[test]
fn chromiums_tokens_are_accepted_with_or_without_quotes() {
    for (token, expected) in SENT {
        for text in [token.to_owned(), format!("\"{token}\"")] {
            assert_eq!(challenge(text.as_bytes()).as_deref(), Some(expected));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(15), ..ProptestConfig::default() })]

    #[test]
    fn a_token_with_any_byte_changed_is_refused(at in 0..SENT[1].0.len(), change in 1..=255_u8) {
        let mut token = SENT[1].0.as_bytes().to_vec();
        token[at] ^= change;
        prop_assert_eq!(challenge(&token), None);
    }
}
