//! IDs and handles as text.

use handstamp_core::credential::{Handle, Id, Secret, Serial, named_handle};

fn id(locator: u8, generation: u32) -> Id {
    Id::mint(
        &Secret::new([1; 32]),
        [locator; 16],
        Serial {
            generation,
            nonce: [3; 11],
        },
    )
}

#[test]
fn only_the_exact_text_parses() {
    let text = id(2, 7).expose();
    assert_eq!(Id::parse(text.as_bytes()), Some(id(2, 7)));
    let short = &text[..63];
    let version = format!("B{}", &text[1..]);
    let endings = ["", "=", "+", "/", " ", "\0", "AA"].map(|end| format!("{short}{end}"));
    for bad in endings
        .into_iter()
        .chain([version, String::new(), "ö".repeat(32)])
    {
        assert_eq!(Id::parse(bad.as_bytes()), None, "{bad}");
    }
}

#[test]
fn a_handle_follows_the_locator_alone() {
    let handle = id(2, 0).handle();
    assert!(handle == id(2, 9).handle() && handle != id(3, 0).handle());
    assert_eq!(handle.to_string().parse::<Handle>().unwrap(), handle);
    assert!(id(2, 0).expose().parse::<Handle>().is_err());
    assert_ne!(named_handle("a", b"bc"), named_handle("ab", b"c"));
}

#[test]
fn debug_shows_no_secret() {
    assert_eq!(
        format!("{:?} {:?}", id(2, 0), Secret::new([1; 32])),
        "Id(..) Secret(..)"
    );
}
