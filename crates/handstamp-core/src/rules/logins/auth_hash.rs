//! A login ends when the value that the app derives from its user's password has changed.

use bytes::Bytes;

use crate::{
    credential::Handle,
    format::FormatError,
    plan::{Decision, Facts, Fence, Intent, Plan, Step},
    record::{
        data::Data,
        lifespan::Absence,
        login_data::{Digest, LoginData},
    },
};

/// Stored data with this digest, unless it has one. Only the first value that a login is shown counts.
pub fn with_first(stored: &Bytes, digest: &Digest) -> Result<Option<Bytes>, FormatError> {
    let mut data = if stored.is_empty() {
        Data::default()
    } else {
        Data::decode(stored)?
    };
    let login = data.login()?;
    Ok(login.digest.is_none().then(|| {
        data.set_login(&LoginData {
            digest: Some(digest.clone()),
            ..login
        });
        data.encode()
    }))
}

/// Gives a remember-me key its login's first digest.
pub(crate) fn give_to_key(handle: Handle, digest: &Digest, facts: &Facts) -> Decision {
    let (Some(key), Some(entry)) = (facts.key(handle)?, facts.entry(handle)?) else {
        return Ok(Plan::done(Vec::new()));
    };
    let data = with_first(&entry.data, digest).ok().flatten();
    let step = data.map(|data| facts.update(handle, key.clone(), Some(data), Fence::None));
    Ok(Plan::done(Vec::from_iter(step.transpose()?)))
}

/// Answers a value that differs. The leftover of a second login ends nothing, since that may have had the new password.
pub(crate) fn differs(handle: Handle, facts: &Facts) -> Decision {
    let is_outdated = facts
        .session(handle)?
        .and_then(|it| it.replaced)
        .is_some_and(|left| left.by_login);
    let end = (!is_outdated).then_some(Step::Run(Intent::Revoke(handle, None)));
    Ok(Plan::done(
        end.into_iter()
            .chain([Step::HoldNothing(Some(Absence::Revoked))])
            .collect(),
    ))
}
