//! Finding a user in the output of PHP's `serialize()`.

use handstamp_core::serialized::{
    Finding::{Damaged, Name, Nothing, Unfit},
    find,
};
use proptest::{prelude::*, test_runner::RngSeed};

const TOKEN: &str = "O:5:\"Token\":3:{i:0;N;i:1;s:14:\"\";s:2:\"id\";i:9\";i:2;a:4:{i:0;O:4:\"User\":2:{\
    s:8:\"\0User\0id\";i:0;s:7:\"\0*\0name\";s:5:\"Köln\";}i:1;b:1;i:2;E:6:\"Role:A\";i:3;C:3:\"Old\":19:{a:1:{s:2:\"id\";i:7;}}}}";

#[test]
fn paths_lead_through_arrays_and_objects() {
    for (path, expected) in [
        ("2.0.name", Name("Köln".as_bytes())),
        ("*.*.name", Name("Köln".as_bytes())),
        ("**.name", Name("Köln".as_bytes())),
        ("**.id", Name(b"7")),
        ("2.0.id", Nothing),
        ("2.1", Unfit),
        ("2.0", Unfit),
        ("1.id", Nothing),
    ] {
        assert_eq!(find(TOKEN.as_bytes(), path.as_bytes()), expected, "{path}");
    }
}

#[test]
fn no_depth_hides_the_user() {
    let start = "a:1:{i:0;".repeat(100_000);
    let deep = format!(
        "a:2:{{i:0;{start}N;{}s:2:\"id\";i:5;}}",
        "}".repeat(100_000)
    );
    assert_eq!(
        [b"id", &b"**.id"[..]].map(|path| find(deep.as_bytes(), path)),
        [Name(b"5"); 2]
    );
    assert_eq!(find(start.as_bytes(), b"**.id"), Damaged);
}

#[test]
fn references_lead_to_their_values() {
    for (text, expected) in [
        (
            r#"a:2:{i:0;O:1:"U":1:{s:2:"id";i:5;}s:4:"user";r:2;}"#,
            Name(b"5"),
        ),
        (
            r#"a:3:{i:0;i:5;i:1;R:2;s:4:"user";a:1:{s:2:"id";R:2;}}"#,
            Name(b"5"),
        ),
        (r#"a:2:{i:0;C:1:"U":3:{own}s:4:"user";r:2;}"#, Unfit),
        (r#"a:1:{s:4:"user";a:1:{s:2:"id";r:9;}}"#, Unfit),
        (
            r#"a:1:{s:4:"user";a:1:{s:2:"id";C:1:"U":4:{r:3;}}}"#,
            Nothing,
        ),
        ("guest", Unfit),
        ("b:0;", Nothing),
    ] {
        assert_eq!(find(text.as_bytes(), b"user.id"), expected, "{text}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), ..ProptestConfig::default() })]

    #[test]
    fn a_text_that_is_cut_short_is_damaged(length in 2..TOKEN.len()) {
        prop_assert_eq!(find(&TOKEN.as_bytes()[..length], b"**.name"), Damaged);
    }

    #[test]
    fn a_users_text_stays_text(text in "[\"a-z:;{}0-9]{0,40}") {
        let array = format!("a:2:{{i:0;s:{}:\"{text}\";s:2:\"id\";i:5;}}", text.len());
        prop_assert_eq!(find(array.as_bytes(), b"**.id"), Name(b"5"));
    }
}
