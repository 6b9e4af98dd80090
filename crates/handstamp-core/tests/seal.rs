//! Seals, `Set-Cookie` lines and signs, as values.
#![cfg(feature = "proxy")]

use handstamp_core::{
    credential::Secret,
    seal::{
        Jar, Keys, Line,
        sign::{self, Sign},
    },
};
use http::{HeaderMap, HeaderValue, header::COOKIE};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

const NOW: u64 = 1_800_000_000_000;

fn keys() -> Keys {
    Keys::new([1; 4], [2, 3].map(|byte| Secret::new([byte; 32])))
}

/// The `Cookie` header that a browser sends after these lines.
fn returned(lines: &[HeaderValue]) -> Vec<u8> {
    let pairs: Vec<_> = lines
        .iter()
        .filter_map(|line| line.as_bytes().split(|&byte| byte == b';').next())
        .collect();
    pairs.join(&b"; "[..])
}

fn opened(header: &[u8], keys: &Keys) -> Jar {
    Jar::read(
        &HeaderMap::from_iter([(COOKIE, HeaderValue::from_bytes(header).unwrap())]),
        keys,
        &keys.cookie_name(),
    )
}

fn values() -> impl Strategy<Value = Vec<u8>> {
    let of = |symbols: Vec<u8>| {
        prop_oneof![0..40_usize, 0..4090_usize]
            .prop_flat_map(move |length| vec(prop::sample::select(symbols.clone()), length))
    };
    let any = |last: u8| {
        (b' '..=last)
            .filter(|byte| !b";\x7f".contains(byte))
            .collect()
    };
    prop_oneof![
        of(b"09azAZ-_".into()),
        of(b"0z%=*.:|".into()),
        of(any(b'~')),
        of(any(255))
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_value_comes_back_also_after_a_rotation_and_never_once_altered(value in values(), place: prop::sample::Index) {
        let (keys, text) = (keys(), [b"name=", value.trim_ascii(), b"; HttpOnly; Path=/a"].concat());
        let lines = keys.seal(&Line::parse(&text, "/", NOW), [7; 16], None).unwrap();
        prop_assert!(lines.iter().all(|line| line.len() <= 4096));
        let (mut header, later) = (returned(&lines), keys.rotated([4, 5].map(|byte| Secret::new([byte; 32])), NOW).unwrap());
        prop_assert_eq!(opened(&header, &later).for_app(|seal| seal.locator == [7; 16]), [b"name=", value.trim_ascii()].concat());

        let place = place.index(header.len());
        header[place] = if header[place] == b'0' { b'1' } else { b'0' };
        prop_assert_eq!(opened(&header, &later).seals().count(), 0);
    }
}

#[test]
fn a_line_is_read_as_browsers_read_it() {
    let day = Some(NOW / 86_400_000 * 86_400_000 + 86_400_000);
    for (attributes, expires) in [
        ("Expires=Sat, 16 Jan 2027 00:00:00 GMT", day),
        ("expires = Saturday, 16-Jan-27 0:0:0 UTC", day),
        ("Expires=Sat Jan 16 00:00:00 2027", day),
        ("Expires=Sat, 16 Jan 2027 00:00:00 -0000; Max-Age=x", day),
        (
            "Max-Age=5; Expires=Sat, 16 Jan 2027 00:00:00 GMT",
            Some(NOW + 5000),
        ),
        ("Max-Age=-1", Some(0)),
        (
            "Max-Age=99999999999999999999999",
            Some(NOW + 400 * 86_400_000),
        ),
        ("Expires=Mon, 01 Jan 1900 00:00:00 GMT", Some(0)),
        ("Expires=31 Feb 2027 00:00:00", None),
        ("Expires=0", None),
    ] {
        assert_eq!(
            Line::parse(format!("a=b; {attributes}").as_bytes(), "/", NOW)
                .attributes
                .expires,
            expires,
            "{attributes}"
        );
    }
    let line = Line::parse(
        b" a = b=c ;HTTPONLY; Domain=; Path=x; SameSite=None; samesite=Lax",
        "/one/two",
        NOW,
    );
    assert_eq!(
        (line.name, line.value, &line.attributes.path[..]),
        (&b"a"[..], &b"b=c"[..], &b"/one"[..])
    );
    assert!(
        line.attributes.is_http_only() && !line.has_domain && !line.attributes.is_for_other_sites()
    );
}

#[test]
fn signs_are_found_in_names_and_only_near_the_start() {
    let late = format!("a={}&password=x", "x".repeat(sign::REACH));
    for (path, query, body, wanted) in [
        ("/", "", "a=1&%70wd=", Some(Sign::Password)),
        ("/", "Pass=1", "", Some(Sign::Password)),
        (
            "/",
            "",
            r#" [{"a": "\\", "user_password": 1}]"#,
            Some(Sign::Password),
        ),
        (
            "/",
            "",
            "--b\r\nContent-Disposition: form-data;name=pwd\r\n\r\n",
            Some(Sign::Password),
        ),
        ("/Account/Log%4Fff", "", "", Some(Sign::Logout)),
        ("/", "do=sign-out", "", Some(Sign::Logout)),
        ("/passport", "a=pass", "b=password", None),
        ("/", "", r#"{"a": "pass", "b": ["pwd"]}"#, None),
        (
            "/",
            "",
            "--b\r\nContent-Disposition: form-data; name=\"f\"; filename=\"pass.png\"\r\n\r\n",
            None,
        ),
        ("/", "", &late, None),
    ] {
        assert_eq!(
            sign::find(path, query, body.as_bytes()),
            wanted,
            "{path} {query} {body:.80}"
        );
    }
}

#[test]
fn one_request_causes_a_bounded_search_for_parts() {
    let (keys, text) = (keys(), format!("a={}; HttpOnly", "é".repeat(2045)));
    let lines = keys
        .seal(&Line::parse(text.as_bytes(), "/", NOW), [7; 16], None)
        .unwrap();
    assert_eq!(lines.len(), 2);
    let header = vec![returned(&lines); 70].join(&b"; "[..]);
    assert_eq!(opened(&header, &keys).seals().count(), 64);
}
