//! What a session's first cookies say of it, so that it need not be stored until they come back.
//!
//! The locator is `arrival (6 bytes) | random (10)`. The nonce of the first ID is
//! `milliseconds until the reply (3) | seconds of life (4) | flags (1) | 0 (3)`.

use serde::{Deserialize, Serialize};

use super::Keys;
use crate::{
    credential::{Id, Locator, Nonce, Serial},
    record::{Detour, Lifetime, Sealed},
    time::Millis,
};

/// The reply that has begun a session.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Birth {
    /// When its request arrived.
    pub arrived: Millis,
    /// When it left.
    pub replied: Millis,
    /// How long its cookies live.
    pub lifetime: Lifetime,
    /// Whether a browser has asked for it, with Fetch Metadata.
    pub is_browser_login: bool,
    /// Whether it may have been a login.
    pub has_sign: bool,
}

/// What a seal from that reply has beyond a later one. The order of fields is part of the seal's format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct First {
    /// The nonce of the session's first ID.
    pub nonce: Nonce,
    /// The user whom the reply has named.
    pub user: Option<String>,
    /// Where it has led.
    pub detour: Option<Detour>,
}

fn number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

impl Birth {
    /// The new session's first ID.
    pub fn first_id(self, keys: &Keys, random: [u8; 16]) -> Id {
        let (mut locator, mut nonce) = (random, Nonce::default());
        locator[..6].copy_from_slice(&self.arrived.to_be_bytes()[2..]);
        let took = self.replied.saturating_sub(self.arrived).min(0xff_ffff);
        let life = (self.lifetime.until).map_or(0, |until| {
            until
                .saturating_sub(self.arrived + took)
                .div_ceil(1000)
                .max(1)
        });
        nonce[..3].copy_from_slice(&took.to_be_bytes()[5..]);
        nonce[3..7].copy_from_slice(&life.to_be_bytes()[4..]);
        let flags = [
            self.lifetime.is_open_ended,
            self.lifetime.is_partitioned,
            self.is_browser_login,
            self.has_sign,
        ];
        nonce[7] = flags
            .iter()
            .fold(0, |bits, &flag| bits << 1 | u8::from(flag));
        Id::mint(
            &keys.present().secret_of(locator, nonce),
            locator,
            Serial {
                generation: 0,
                nonce,
            },
        )
    }

    /// Reads it back. Only a signature or a seal makes that true.
    pub fn read(locator: Locator, nonce: Nonce) -> Self {
        let arrived = number(&locator[..6]);
        let (replied, life) = (arrived + number(&nonce[..3]), number(&nonce[3..7]));
        let [is_open_ended, is_partitioned, is_browser_login, has_sign] =
            [8, 4, 2, 1].map(|bit| nonce[7] & bit != 0);
        let until = (life > 0).then_some(replied + life * 1000);
        Self {
            arrived,
            replied,
            lifetime: Lifetime {
                until,
                is_open_ended,
                is_partitioned,
            },
            is_browser_login,
            has_sign,
        }
    }

    /// Until when its cookies can start it.
    pub fn ends(self) -> Millis {
        self.lifetime.ends(self.replied)
    }
}

impl Sealed {
    /// Whether a cookie of its first reply was `Partitioned`.
    pub fn began_partitioned(&self) -> bool {
        Birth::read(Locator::default(), self.first_id)
            .lifetime
            .is_partitioned
    }
}
