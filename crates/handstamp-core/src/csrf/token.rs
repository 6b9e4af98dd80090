//! CSRF tokens: `version | expiry | nonce | HMAC-SHA-256`.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};

use super::CsrfReason;
use crate::{
    credential::{Purpose, Secret},
    time::Millis,
};

/// The version byte of a token that stays in a request's body.
const PLAIN: u8 = 1;
/// The version byte of a token that is removed from the body. Its nonce starts with a digest of its field's name.
const REWRITERS: u8 = 2;
const NONCE: usize = 9;
const TAG: usize = 25;
const LEN: usize = 57;
pub(super) const TEXT_LEN: usize = LEN / 3 * 4;
/// Joins the tokens of a page that has several sessions.
const JOINT: char = '.';
const MAX_JOINED: usize = 8;

/// Which requests a CSRF token is valid for. One kind is never accepted as the other, because a token in a link can
/// leak into logs and histories.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TokenKind {
    /// The token is for links and `GET` forms.
    Get,
    /// The token is for unsafe methods and WebSocket handshakes.
    Post,
}

fn mac(secret: &Secret, kind: TokenKind, signed: &[u8]) -> Hmac<Sha256> {
    let kind = if kind == TokenKind::Get { b"G" } else { b"P" };
    secret.mac(Purpose::Token, signed).chain_update(kind)
}

/// Makes a token that works for `life`, or for as long as the session.
pub fn mint(
    secret: &Secret,
    kind: TokenKind,
    life: Option<Millis>,
    now: Millis,
    nonce: [u8; 16],
) -> String {
    mint_as(
        PLAIN,
        secret,
        kind,
        life.map(|life| now.saturating_add(life)),
        nonce,
    )
}

/// Makes a POST token that is taken out of a request's body when it comes in the field `name`.
pub fn mint_for_field(
    secret: &Secret,
    name: &str,
    life: Option<Millis>,
    now: Millis,
    mut nonce: [u8; 16],
) -> String {
    nonce[..4].copy_from_slice(&name_digest(name));
    mint_as(
        REWRITERS,
        secret,
        TokenKind::Post,
        life.map(|life| now.saturating_add(life)),
        nonce,
    )
}

fn name_digest(name: &str) -> [u8; 4] {
    let digest = Sha256::digest(name);
    std::array::from_fn(|i| digest[i])
}

fn mint_as(
    version: u8,
    secret: &Secret,
    kind: TokenKind,
    expiry: Option<Millis>,
    nonce: [u8; 16],
) -> String {
    let expiry = expiry.unwrap_or(0);
    let mut bytes = [version; LEN];
    bytes[1..NONCE].copy_from_slice(&expiry.to_be_bytes());
    bytes[NONCE..TAG].copy_from_slice(&nonce);
    let tag = mac(secret, kind, &bytes[..TAG]).finalize().into_bytes();
    bytes[TAG..].copy_from_slice(&tag);
    URL_SAFE_NO_PAD.encode(bytes)
}

fn decode(token: &str) -> Option<[u8; LEN]> {
    crate::format::from_base64(token.as_bytes())
}

/// Whether a field is one that the rewriter added. The signature is not checked, because the field must be removed
/// even if its session has ended.
pub fn is_rewriters(name: &str, value: &str) -> bool {
    value.split(JOINT).all(|token| {
        decode(token).is_some_and(|bytes| {
            bytes[0] == REWRITERS && bytes[NONCE..NONCE + 4] == name_digest(name)
        })
    })
}

/// One value for the tokens of several sessions.
pub fn join(first: Option<String>, second: Option<String>) -> Option<String> {
    match (first, second) {
        (Some(first), Some(second)) => Some(format!("{first}{JOINT}{second}")),
        (first, second) => first.or(second),
    }
}

/// Checks a token, or several that were joined, of which one must be this session's.
pub fn verify_joined(
    secret: &Secret,
    kind: TokenKind,
    text: &str,
    now: Millis,
) -> Result<(), CsrfReason> {
    let tokens = || text.split(JOINT);
    if tokens().count() > MAX_JOINED || tokens().any(|token| token.len() != TEXT_LEN) {
        return Err(CsrfReason::TokenInvalid);
    }
    tokens()
        .map(|token| verify(secret, kind, token, now))
        .find(|result| *result != Err(CsrfReason::TokenInvalid))
        .unwrap_or(Err(CsrfReason::TokenInvalid))
}

/// Checks a token against a session's key.
pub fn verify(
    secret: &Secret,
    kind: TokenKind,
    token: &str,
    now: Millis,
) -> Result<(), CsrfReason> {
    let is_genuine = |bytes: &[u8; LEN]| {
        mac(secret, kind, &bytes[..TAG])
            .verify_slice(&bytes[TAG..])
            .is_ok()
    };
    let bytes = decode(token)
        .filter(is_genuine)
        .ok_or(CsrfReason::TokenInvalid)?;
    match Millis::from_be_bytes(std::array::from_fn(|i| bytes[1 + i])) {
        expiry if expiry != 0 && now >= expiry => Err(CsrfReason::TokenExpired),
        _ => Ok(()),
    }
}
