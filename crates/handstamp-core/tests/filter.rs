//! Taking the rewriter's field out of a request's body.

mod common;

use common::{chunks, seeded};
use handstamp_core::{
    credential::Secret,
    csrf::{TokenFilter, TokenKind, token},
};
use proptest::{collection::vec, prelude::*};

const FORM: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data; boundary=XyZ";

/// A field, and whether it must be taken out.
fn field(choice: u8, text: &str) -> (&'static str, String, bool) {
    let secret = Secret::new([7; 32]);
    let made = token::mint_for_field(&secret, "t", None, 0, [choice; 16]);
    match choice {
        0 => ("t", made, true),
        1 => ("t", format!("{made}.{made}"), true),
        // The app's own token, and a script's copy of ours under a name of its own.
        2 => (
            "t",
            token::mint(&secret, TokenKind::Post, None, 0, [1; 16]),
            false,
        ),
        3 => ("copy", made, false),
        4 => ("t", made + "x", false),
        5 => ("long", text.repeat(200), false),
        _ => ("a", text.into(), false),
    }
}

fn body<'a>(media: &str, fields: impl Iterator<Item = &'a (&'static str, String, bool)>) -> String {
    if media == FORM {
        let pairs: Vec<_> = fields
            .map(|(name, value, _)| format!("{name}={value}"))
            .collect();
        return pairs.join("&");
    }
    let head = "--XyZ\r\nContent-Disposition: form-data; name=";
    let parts = fields.map(|(name, value, _)| format!("{head}\"{name}\"\r\n\r\n{value}\r\n"));
    parts.collect::<String>() + "--XyZ--\r\n"
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn the_app_gets_the_form_as_its_page_had_it(
        media in prop::sample::select(vec![FORM, MULTIPART]),
        choices in vec((0..8_u8, "[a-z\r\n=-]{0,12}"), 0..6),
        sizes in vec(1..300_usize, 1..4),
    ) {
        let fields: Vec<_> = choices.iter().map(|(choice, text)| field(*choice, text)).collect();
        let sent = body(media, fields.iter());
        let mut filter = TokenFilter::new(media.as_bytes()).unwrap();
        let mut passed = Vec::new();
        for chunk in chunks(sent.as_bytes(), &sizes) {
            filter.push(chunk, &mut passed);
        }
        filter.end(&mut passed);
        prop_assert_eq!(filter.shorten(sent.len() as u64), passed.len() as u64);
        prop_assert_eq!(String::from_utf8(passed).unwrap(), body(media, fields.iter().filter(|field| !field.2)));
        prop_assert_eq!(filter.taken("t"), fields.iter().find(|field| field.2).map(|field| &field.1[..]));
    }
}
