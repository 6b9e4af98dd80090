//! Which incidents are deleted when there are too many. An attacker's own alarms must not push out other evidence.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap, HashSet},
};

use crate::{
    credential::Handle,
    plan::{Decision, Facts, Plan, Step},
    record::{
        Record,
        incident::{self, Report},
    },
    time::Millis,
};

pub(crate) fn prune(facts: &Facts) -> Decision {
    let reports =
        facts
            .list(incident::list())?
            .iter()
            .filter_map(|(handle, record)| match record {
                Record::Incident(report) => Some((*handle, &**report)),
                _ => None,
            });
    let dropped = surplus(
        reports.collect(),
        facts.settings.limits.incidents,
        facts.now,
    );
    Ok(Plan::done(dropped.into_iter().map(Step::Delete).collect()))
}

/// Returns the incidents to delete so that at most `max` stay, and for one user a tenth of that (at least ten). The
/// user who has the most loses one first: repeats about one record before others, and then the oldest.
pub fn surplus(mut reports: Vec<(Handle, &Report)>, max: usize, now: Millis) -> Vec<Handle> {
    let expired = reports.extract_if(.., |(_, report)| now >= report.expires);
    let mut dropped: Vec<_> = expired.map(|(handle, _)| handle).collect();
    let mut total = reports.len();
    reports.sort_by_key(|(handle, report)| (report.at, *handle));
    let mut reported = HashSet::new();
    let mut by_user: HashMap<_, Vec<_>> = HashMap::new();
    for (handle, report) in reports {
        let is_first = reported.insert(report.record);
        by_user
            .entry(&report.user)
            .or_default()
            .push(Reverse((is_first, report.at, handle)));
    }
    // A heap of users by their number of incidents, each with a heap whose top is the next to go.
    let mut heaps: Vec<_> = by_user.into_values().map(BinaryHeap::from).collect();
    let rank = |index: usize, own: &BinaryHeap<_>| (own.len(), own.peek().copied(), index);
    let mut users: BinaryHeap<_> = heaps
        .iter()
        .enumerate()
        .map(|(index, own)| rank(index, own))
        .collect();
    while let Some((count, Some(Reverse((_, _, handle))), index)) = users.pop()
        && (total > max || count > (max / 10).max(10))
    {
        dropped.push(handle);
        total -= 1;
        heaps[index].pop();
        users.push(rank(index, &heaps[index]));
    }
    dropped
}
