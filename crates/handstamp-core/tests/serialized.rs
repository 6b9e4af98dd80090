//! Finding a user in the output of PHP's `serialize()`.

use handstamp_core::serialized::find;
use proptest::{prelude::*, test_runner::RngSeed};

const TOKEN: &str = "O:5:\"Token\":3:{i:0;N;i:1;s:14:\"\";s:2:\"id\";i:9\";i:2;a:4:{i:0;O:4:\"User\":2:{\
    s:8:\"\0User\0id\";i:0;s:7:\"\0*\0name\";s:5:\"Köln\";}i:1;b:1;i:2;E:6:\"Role:A\";i:3;C:3:\"Old\":19:{a:1:{s:2:\"id\";i:7;}}}}";

#[test]
fn paths_lead_through_arrays_and_objects() {
    for (path, expected) in [
        ("2.0.name", Some("Köln")),
        ("*.*.name", Some("Köln")),
        ("**.name", Some("Köln")),
        ("**.id", Some("7")),
        ("2.0.id", None),
        ("2.1", None),
        ("2.0", None),
        ("1.id", None),
    ] {
        assert_eq!(
            find(TOKEN.as_bytes(), path.as_bytes()),
            expected.map(str::as_bytes),
            "{path}"
        );
    }
    assert_eq!(find("a:1:{i:0;".repeat(100_000).as_bytes(), b"**.id"), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), ..ProptestConfig::default() })]

    #[test]
    fn a_text_that_is_cut_short_has_no_user(length in 0..TOKEN.len()) {
        prop_assert_eq!(find(&TOKEN.as_bytes()[..length], b"**.name"), None);
    }

    #[test]
    fn a_users_text_stays_text(text in "[\"a-z:;{}0-9]{0,40}") {
        let array = format!("a:2:{{i:0;s:{}:\"{text}\";s:2:\"id\";i:5;}}", text.len());
        prop_assert_eq!(find(array.as_bytes(), b"**.id"), Some(&b"5"[..]));
    }
}
