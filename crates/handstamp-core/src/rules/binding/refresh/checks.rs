//! Which registrations and signatures are good.

use crate::{
    binding::{Kind, SignedTime, token::Token},
    credential::{Handle, Secret},
    record::{
        BindingStage, DeviceRecord, PublicKey, Record, SessionRecord,
        lifespan::Lifespan,
        login::{list_of, own_list},
    },
    rules::binding::needed_until,
    time::{Millis, Moment},
};

/// How long a browser has to sign a challenge.
const CHALLENGE: Millis = 60_000;

/// Why a registration or a refresh gets no proof.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The token is too long, of the wrong shape, or of another algorithm.
    Token,
    /// It is not signed by the right key.
    Signature,
    /// Its challenge is too old, or not one that we made for this.
    Challenge,
    /// The login has ended, or no longer accepts a registration.
    NotOffered,
}

impl Fault {
    /// A stable word for logs.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Token => "token",
            Self::Signature => "signature",
            Self::Challenge => "challenge",
            Self::NotOffered => "not_offered",
        }
    }
}

fn signed_moment(
    token: &Token<'_>,
    key: &PublicKey,
    secret: &Secret,
    kind: Kind,
) -> Result<Millis, Fault> {
    let challenge = token.challenge_signed_by(key).ok_or(Fault::Signature)?;
    let signed = SignedTime::parse(challenge.as_bytes());
    (signed.and_then(|signed| signed.moment(secret, kind))).ok_or(Fault::Challenge)
}

/// Checks a registration and returns its record. The caller must never overwrite one, so that the first key stays.
pub(crate) fn register(
    (handle, session): (Handle, &SessionRecord),
    token: &[u8],
    at: Moment<'_>,
) -> Result<DeviceRecord, Fault> {
    let token = Token::parse(token).ok_or(Fault::Token)?;
    let key = token.own_key().ok_or(Fault::Token)?;
    let list = (session.sealed.as_ref().map(|_| own_list(handle))).or(session.user().map(list_of));
    let (Some(binding), Some(list), None) = (&session.binding, list, session.life.ended) else {
        return Err(Fault::NotOffered);
    };
    let BindingStage::Offered(_, cookie) = &binding.stage else {
        return Err(Fault::NotOffered);
    };
    if at.now >= signed_moment(&token, &key, &binding.secret, Kind::Registration)? {
        return Err(Fault::Challenge);
    }
    Ok(DeviceRecord {
        secret: binding.secret.clone(),
        key,
        cookie: cookie.clone(),
        lists: vec![list],
        confirmed: None,
        expires: needed_until(session, at),
    })
}

/// Whether this record still waits for that key. Once a later login has replaced every such session, a
/// late registration would only displace that login's binding in the browser.
pub(crate) fn awaits_device(record: &Record, device: &DeviceRecord, now: Millis) -> bool {
    let is_current = |session: &SessionRecord| session.replaced.is_none();
    record.as_session().is_some_and(is_current) && needs_device(record, device, now)
}

/// Whether this record keeps the device's login going. It is judged by its own limits alone, since a
/// PHP app has not set its limits yet.
pub(crate) fn needs_device(record: &Record, device: &DeviceRecord, now: Millis) -> bool {
    let goes_on = |life: &Lifespan| {
        life.over(life.expires(Millis::MAX, Millis::MAX), now)
            .is_none()
    };
    record
        .binding()
        .is_some_and(|binding| binding.secret == device.secret)
        && record.life().is_some_and(goes_on)
}

/// Checks a signed challenge, and returns when its proof expires. The proof's life counts from the challenge, so
/// replaying the token gains nothing.
pub(crate) fn refresh(
    device: &DeviceRecord,
    token: &[u8],
    life: Millis,
    now: Millis,
) -> Result<Millis, Fault> {
    let token = Token::parse(token).ok_or(Fault::Token)?;
    let made = signed_moment(&token, &device.key, &device.secret, Kind::Refresh)?;
    if now >= made.saturating_add(CHALLENGE.min(life / 2)) {
        return Err(Fault::Challenge);
    }
    Ok(made.saturating_add(life))
}
