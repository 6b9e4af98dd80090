//! The envelope around everything stored: `version | postcard body | CRC-32`.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The versions of the stored format. Versions 2 to 5 changed only heads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Version {
    One = 1,
    Two = 2,
    Three = 3,
    Four = 4,
    Five = 5,
}

/// Why stored bytes cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// They are not what was written.
    #[error("it is damaged")]
    Damaged,
    /// A later release wrote them.
    #[error("it is damaged or in the newer format {0}; this release reads formats 1 to 5")]
    Newer(u8),
}

/// Bytes that are copied whole, not one by one.
#[derive(Serialize, Deserialize)]
pub struct Blob<'a>(#[serde(serialize_with = "as_bytes")] pub &'a [u8]);

fn as_bytes<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

/// Wraps a value whose layout is that of version 1. `capacity` is a guess at its size.
pub fn encode(value: &impl Serialize, capacity: usize) -> Bytes {
    encode_as(Version::One, value, capacity)
}

pub(crate) fn encode_as(version: Version, value: &impl Serialize, capacity: usize) -> Bytes {
    let mut bytes = Vec::with_capacity(capacity);
    bytes.push(version as u8);
    // Postcard fails only on a sequence of unknown length, which no stored type has. Were it to,
    // the empty result reads as damaged.
    let Ok(mut bytes) = postcard::to_extend(value, bytes) else {
        return Bytes::new();
    };
    let sum = crc32fast::hash(&bytes);
    bytes.extend_from_slice(&sum.to_le_bytes());
    bytes.into()
}

pub(crate) fn version(bytes: &[u8]) -> Result<Version, FormatError> {
    match bytes.first() {
        Some(1) => Ok(Version::One),
        Some(2) => Ok(Version::Two),
        Some(3) => Ok(Version::Three),
        Some(4) => Ok(Version::Four),
        Some(5) => Ok(Version::Five),
        None | Some(0) => Err(FormatError::Damaged),
        Some(&newer) => Err(FormatError::Newer(newer)),
    }
}

/// Reads what [`encode`] wrote.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, FormatError> {
    decode_as(Version::One, bytes)
}

pub(crate) fn decode_as<'a, T: Deserialize<'a>>(
    expected: Version,
    bytes: &'a [u8],
) -> Result<T, FormatError> {
    let is_expected = version(bytes)? == expected;
    match bytes.split_last_chunk() {
        Some((summed @ [_, body @ ..], sum))
            if is_expected && crc32fast::hash(summed) == u32::from_le_bytes(*sum) =>
        {
            match postcard::take_from_bytes(body) {
                Ok((value, [])) => Ok(value),
                _ => Err(FormatError::Damaged),
            }
        }
        _ => Err(FormatError::Damaged),
    }
}

/// Reads base64url that holds exactly `N` bytes.
pub(crate) fn from_base64<const N: usize>(text: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    let is_whole = text.len() == (N * 4).div_ceil(3)
        && URL_SAFE_NO_PAD.decode_slice(text, &mut bytes) == Ok(N);
    is_whole.then_some(bytes)
}
