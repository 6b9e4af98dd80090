//! Which redirects get a CSRF token.
//!
//! A token on a redirect vouches for its target. If the client chose that, as with `/login?next=/delete`, an
//! attacker's link would get the token that it lacks.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use bytes::Bytes;
use percent_encoding::percent_decode;
pub use url::Url;

use crate::{csrf::CsrfStatus, request::Request, site::header_url};

/// How often a target may be wrapped in another URL's query, or encoded again.
const MAX_NESTING: u8 = 3;

/// Where a client's choice of target may be, beside the request's head.
#[derive(Default)]
pub struct Choices {
    /// The values of the request's form.
    pub form: Vec<String>,
    /// The session's data as the request found it, where apps keep the page to return to after a login.
    pub stored: Vec<Bytes>,
}

/// Whether the redirect from `page` to `target` may carry a token. `is_login` says that the session was replaced.
pub fn may_carry_token(
    (request, check): (&Request, Option<CsrfStatus>),
    (page, target): (&Url, &Url),
    choices: &Choices,
    is_login: bool,
) -> bool {
    let names_target = |text: &str| leads_to(text, page, target, MAX_NESTING);
    let referer = request.referer.as_ref().and_then(header_url);
    let mut in_queries = ([page].into_iter().chain(&referer)).flat_map(Url::query_pairs);
    // A form and a session also hold words, which would pass for relative paths.
    let is_chosen = |text: &str| is_like_url(text) && names_target(text);
    let holds_target = |data: &Bytes| String::from_utf8_lossy(data).split('"').any(is_chosen);
    // Without this, any open redirect on an entry page would hand a forged request its token.
    let mut is_clients = || {
        in_queries.any(|(_, value)| names_target(&value))
            || choices.form.iter().any(|value| is_chosen(value))
            || (is_login && choices.stored.iter().any(holds_target))
    };
    check == Some(CsrfStatus::Valid) && !is_clients()
}

fn is_like_url(text: &str) -> bool {
    text.contains(['/', '?', '%', '.'])
}

/// Whether an app could make this target of the text. It may add parameters of its own.
fn leads_to(text: &str, page: &Url, target: &Url, nesting: u8) -> bool {
    let text = text.trim().replace("\\/", "/");
    if text.is_empty() {
        return false;
    }
    let is_target = |url: &Url| {
        let is_kept = |pair| target.query_pairs().any(|own| own == pair);
        segments(url).eq(segments(target)) && url.query_pairs().all(is_kept)
    };
    // A lone word is more often a parameter of the app's own target, as in `/items/save?id=5` and `/items/5`.
    let relative = page.join(&text).ok().filter(|_| is_like_url(&text));
    let readings = [relative, page.join(&format!("/{text}")).ok()];
    let mut readings = readings.iter().flatten();
    let inner = |bytes: &[u8]| {
        nesting > 0
            && bytes != text.as_bytes()
            && str::from_utf8(bytes).is_ok_and(|text| leads_to(text, page, target, nesting - 1))
    };
    let base64 = text
        .trim_end_matches('=')
        .replace('+', "-")
        .replace('/', "_");
    let query = text.split_once('?').map_or("", |(_, query)| query);
    readings.any(is_target)
        || form_urlencoded::parse(query.as_bytes()).any(|(_, value)| inner(value.as_bytes()))
        || inner(&percent_decode(text.as_bytes()).collect::<Vec<_>>())
        || (URL_SAFE_NO_PAD.decode(base64)).is_ok_and(|bytes| inner(&bytes))
}

/// Apps add and drop slashes, and encode anew.
fn segments(url: &Url) -> impl Iterator<Item = Vec<u8>> {
    let named = url.path().split('/').filter(|segment| !segment.is_empty());
    named.map(|segment| percent_decode(segment.as_bytes()).collect())
}
