//! The response to a detected theft.

use crate::{
    credential::Id,
    plan::{Facts, Fate, Intent, Need, Notice, Scope, Step, Sweep},
    record::{
        Record,
        incident::{self, Report, TheftReason},
        lifespan::Absence,
        login::list_of,
    },
    report::cause::Cause,
    rules::{
        app_id::adoption::with_bar,
        logins::{self, devices},
    },
    settings::TheftResponse,
    time::millis,
};

/// Saves an incident, and ends what `on_theft` says. One credential raises only one alarm.
pub(crate) fn answer(
    shown: &Id,
    record: &Record,
    reason: TheftReason,
    facts: &Facts,
) -> Result<Vec<Step>, Need> {
    let handle = shown.handle();
    let mut steps = vec![Step::Tell(Notice::ObsoleteId(handle, Cause::Theft))];
    let is_new = facts.entry(incident::handle_for(shown))?.is_none();
    if is_new {
        steps.push(keep(shown, record, reason, facts)?);
    }
    // A login that was revoked has been dealt with, and its thief must not log the user out again.
    let ended = record.life().and_then(|life| life.ended);
    let is_revoked = ended.is_some_and(|ending| ending.why == Absence::Revoked);
    let response = facts.settings.on_theft;
    if response != TheftResponse::ReportOnly && !is_revoked {
        let mut endings = Vec::new();
        let ends_all = response == TheftResponse::EndAllSessions;
        if let Some((user, login)) = record.user().zip(logins::id_of(handle, record)) {
            for scope in [Scope::whole(login)]
                .into_iter()
                .chain(ends_all.then_some(Scope::User))
            {
                let mut sweep = Sweep::new(list_of(user), scope, Absence::Theft);
                sweep.spare.push(handle);
                endings.push(Step::run(sweep));
            }
        }
        // This record ends last, so that if a step fails, the next use of its credential triggers the response
        // again.
        endings.push(Step::Run(Intent::End(
            handle,
            Fate::Tombstone(Absence::Theft),
        )));
        steps.extend(match record.user().filter(|_| ends_all) {
            Some(user) => with_bar(user, endings),
            None => endings,
        });
    }
    if is_new {
        steps.push(Step::Run(Intent::PruneIncidents));
    }
    Ok(steps)
}

fn keep(shown: &Id, record: &Record, reason: TheftReason, facts: &Facts) -> Result<Step, Need> {
    let at = facts.at();
    let entries = match record.user() {
        Some(user) => devices::entries(facts.list(list_of(user))?, None, at),
        None => devices::entry(shown.handle(), record, at)
            .into_iter()
            .collect(),
    };
    let live = entries.into_iter().filter(|entry| entry.is_live);
    let report = Report {
        at: at.now,
        expires: at
            .now
            .saturating_add(millis(facts.settings.limits.incident_life)),
        reason,
        record: shown.handle(),
        user: record.user().map(Into::into),
        client: facts.caller.client.clone(),
    };
    let sessions = live.map(|entry| entry.summary).collect();
    Ok(Step::SaveIncident(
        incident::handle_for(shown),
        Box::new(report),
        sessions,
    ))
}
