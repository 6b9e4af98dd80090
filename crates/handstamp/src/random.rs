//! Randomness, straight from the operating system so that forked processes never repeat it.

use handstamp_core::{
    credential::{Secret, Seed},
    plan::Randomness,
    record::login_data::Digest,
    site::app::Label,
};

use crate::Error;

pub(crate) fn bytes<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|cause| Error::Random(cause.to_string().into()))?;
    Ok(bytes)
}

pub(crate) fn seed(app: Option<Label>, is_browser_login: bool) -> Result<Seed, Error> {
    Ok(Seed {
        secret: Secret::new(bytes()?).with_prefix(app, is_browser_login),
        locator: bytes()?,
    })
}

pub(crate) fn for_rules() -> Result<Randomness, Error> {
    Ok(Randomness {
        session: Secret::new(bytes()?),
        key: seed(None, false)?,
        nonce: bytes()?,
    })
}

pub(crate) fn digest(auth_hash: &[u8]) -> Result<Digest, Error> {
    Ok(Digest::new(Secret::new(bytes()?), auth_hash))
}
