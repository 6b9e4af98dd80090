//! Any `Set-Cookie` line comes back from its seal, and no `Cookie` header opens a value that was never sealed.
#![no_main]

use std::sync::LazyLock;

use handstamp_core::{
    credential::Secret,
    seal::{Jar, Keys, Line},
};
use http::{HeaderMap, HeaderValue, header::COOKIE};

static KEYS: LazyLock<Keys> =
    LazyLock::new(|| Keys::new([0; 4], [1, 2].map(|byte| Secret::new([byte; 32]))));

fn read(header: &[u8]) -> Jar {
    let headers =
        HeaderMap::from_iter(HeaderValue::from_bytes(header).map(|value| (COOKIE, value)));
    Jar::read(&headers, &KEYS, &KEYS.cookie_name())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for start in ["", "a=hs1000000", "__Host-hs-0000-m"] {
        let jar = read(&[start.as_bytes(), input].concat());
        assert!(jar.seals().count() == 0 && jar.shown(&Secret::new([3; 32])).is_empty());
    }
    let line = Line::parse(input, "/a/b", 1_800_000_000_000);
    let is_ours =
        line.name.starts_with(b"__Host-hs-0000") || line.name.windows(7).any(|it| it == b".hs0000");
    if let Some(lines) = KEYS.seal(&line, [7; 16], None).filter(|_| !is_ours) {
        let pairs: Vec<_> = lines
            .iter()
            .filter_map(|line| line.as_bytes().split(|&byte| byte == b';').next())
            .collect();
        let jar = read(&pairs.join(&b"; "[..]));
        let seal = jar.seals().next().unwrap();
        assert_eq!(
            (&seal.name[..], &seal.value[..], &seal.attributes.path),
            (line.name, line.value, &line.attributes.path)
        );
    }
});
