//! Hiding the passwords in a save path.

use percent_encoding::percent_decode_str;

/// A save path without its passwords, for `phpinfo()`.
pub(crate) fn redact(save_path: &str) -> String {
    let (scheme, rest) = save_path.split_at(save_path.find("://").map_or(0, |at| at + 3));
    let (login, place) = rest
        .rsplit_once('@')
        .filter(|_| !scheme.is_empty())
        .unwrap_or(("", rest));
    let is_secret = |name: &str| {
        let name = percent_decode_str(name)
            .decode_utf8_lossy()
            .to_ascii_lowercase();
        name.contains("pass") || name.contains("auth")
    };
    let hide = |piece: &str| match piece.split_once('=') {
        Some((name, _)) if is_secret(name) => {
            format!("{name}=***{}", if piece.ends_with('&') { "&" } else { "" })
        }
        Some((name, rest)) if is_secret(rest) && rest.contains(',') => format!("{name}=***"),
        _ => piece.to_owned(),
    };
    // The `@` was in a parameter's value, so `place` may begin with the rest of a password. Hide everything.
    if login.contains('?') {
        return format!("{scheme}***");
    }
    let (address, query) = place.split_at(place.find(['?', '&']).unwrap_or(place.len()));
    // Azure prints `host:6380,password=KEY`.
    let address = hide(address);
    let query: String = query.split_inclusive('&').map(hide).collect();
    format!(
        "{scheme}{}{address}{query}",
        if login.is_empty() { "" } else { "***@" }
    )
}
