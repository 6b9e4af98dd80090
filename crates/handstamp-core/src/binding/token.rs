//! The JSON Web Token in which a browser signs a challenge.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents, UnparsedPublicKey,
};
use serde::{Deserialize, de::IgnoredAny};

use crate::record::PublicKey;

/// This leaves room for a token with an RSA key of 8,192 bits, which is about 3,400 bytes long.
const MAX_LENGTH: usize = 4096;

#[derive(Deserialize, Clone, Copy)]
enum Algorithm {
    #[serde(rename = "ES256")]
    Es256,
    #[serde(rename = "RS256")]
    Rs256,
}

#[derive(Deserialize)]
#[serde(tag = "kty")]
enum Jwk {
    #[serde(rename = "EC")]
    Curve { crv: String, x: String, y: String },
    #[serde(rename = "RSA")]
    Rsa { n: String, e: String },
}

#[derive(Deserialize)]
struct Header {
    alg: Algorithm,
    typ: String,
    jwk: Option<Jwk>,
    crit: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Claims {
    jti: String,
}

/// A token that has the right shape. It has no `Debug`: it can be exchanged for a proof.
pub struct Token<'a> {
    header: Header,
    claims: Claims,
    signed: &'a [u8],
    signature: Vec<u8>,
}

fn decode(text: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Strips the quotes from a header's value. The draft standard has them, but Chromium sends none.
pub fn unquoted(text: &[u8]) -> &[u8] {
    let inner = text
        .strip_prefix(b"\"")
        .and_then(|rest| rest.strip_suffix(b"\""));
    inner.unwrap_or(text)
}

impl<'a> Token<'a> {
    /// Reads the value of `Secure-Session-Response`. It refuses any algorithm but ES256 and RS256.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let text = Some(unquoted(text)).filter(|text| text.len() <= MAX_LENGTH)?;
        let parts: Vec<_> = text.split(|&byte| byte == b'.').collect();
        let [header, claims, signature] = parts[..] else {
            return None;
        };
        let token = Self {
            signed: &text[..header.len() + 1 + claims.len()],
            header: serde_json::from_slice(&decode(header)?).ok()?,
            claims: serde_json::from_slice(&decode(claims)?).ok()?,
            signature: decode(signature)?,
        };
        (token.header.typ == "dbsc+jwt" && token.header.crit.is_none()).then_some(token)
    }

    /// Returns the public key in the token itself. Only a registration may trust it; a refresh uses the stored key.
    pub fn own_key(&self) -> Option<PublicKey> {
        match self.header.jwk.as_ref()? {
            Jwk::Curve { crv, x, y } if crv == "P-256" => {
                let half = |text| decode(text).filter(|bytes| bytes.len() == 32);
                Some(PublicKey::Es256([vec![4], half(x)?, half(y)?].concat()))
            }
            Jwk::Curve { .. } => None,
            Jwk::Rsa { n, e } => Some(PublicKey::Rs256(decode(n)?, decode(e)?)),
        }
    }

    /// Returns the token's challenge, if the token was signed with this key.
    pub fn challenge_signed_by(&self, key: &PublicKey) -> Option<&str> {
        let (message, signature) = (self.signed, &self.signature);
        let verified =
            match (key, self.header.alg) {
                (PublicKey::Es256(point), Algorithm::Es256) => {
                    UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point)
                        .verify(message, signature)
                }
                (PublicKey::Rs256(n, e), Algorithm::Rs256) => RsaPublicKeyComponents { n, e }
                    .verify(&RSA_PKCS1_2048_8192_SHA256, message, signature),
                _ => return None,
            };
        verified.ok().map(|()| &self.claims.jti[..])
    }
}
