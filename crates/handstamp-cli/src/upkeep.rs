//! `handstamp gc`, `stats` and `rotate-key`.

use handstamp::Manager;
use serde_json::json;

use crate::{Outcome, output::Output, progress::Meter};

pub(crate) async fn gc(manager: &Manager, output: Output) -> Outcome {
    let mut meter = Meter::new("expired records removed");
    let removed = manager
        .collect_garbage(move |count| meter.show(count))
        .await?;
    Ok(output.count("removed", removed, "Removed", "expired record")?)
}

pub(crate) async fn stats(manager: &Manager, output: Output) -> Outcome {
    let stats = manager.stats().await?;
    let mut counts = json!({
        "sessions": stats.sessions,
        "logged_in": stats.logged_in,
        "remember_keys": stats.remember_keys,
        "incidents": stats.incidents,
        "ended": stats.ended,
        "unreadable": stats.unreadable,
    });
    // The field is left out when it is zero, so that sites without binding keep the output their scripts expect.
    if stats.device_bound > 0 {
        counts["device_bound"] = stats.device_bound.into();
    }
    Ok(output.item(&counts)?)
}

pub(crate) async fn rotate_key(manager: &Manager, output: Output) -> Outcome {
    let none = || {
        crate::Failure::No(
            "no proxy has used this store and realm, so there is no sealing key".into(),
        )
    };
    let keys = manager.rotate_sealing_key().await?.ok_or_else(none)?;
    Ok(output.count(
        "keys",
        keys as u64,
        "Every proxy seals with a new key within five seconds. The store now has",
        "key",
    )?)
}
