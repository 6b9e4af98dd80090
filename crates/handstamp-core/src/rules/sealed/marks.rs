//! Telling the cookies from before a login or a logout from those after it, although the app may have changed none.
//!
//! The reply to a sign carries a new *mark*. Once a mark has come back, a request without it works for one grace period.
//! A browser keeps every mark that it is sent, so a double click loses nothing, and its latest one *covers* the others.
//! Two holders who both make signs each lack a mark of the other's, so neither gains.

use crate::{
    record::{Mark, Returned, Sealed},
    time::Moment,
};

/// Bounds the record. A request that is overtaken by this many signs ends its session.
const MAX_MARKS: usize = 64;

/// How a request's marks compare with its session's.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Lag {
    None,
    /// It lacks one, and may have been sent before that one arrived.
    InGrace,
    /// It has lacked one for a grace period.
    Late,
}

impl Sealed {
    fn cover(&self, shown: &[Mark]) -> Option<usize> {
        self.marks
            .iter()
            .rposition(|it| it.covers && shown.contains(&it.mark))
    }

    fn first_missing(&self, shown: &[Mark]) -> Option<&Returned> {
        self.marks[self.cover(shown).unwrap_or(0)..]
            .iter()
            .find(|it| !shown.contains(&it.mark))
    }

    pub(super) fn lag(&self, shown: &[Mark], at: Moment<'_>) -> Lag {
        match self.first_missing(shown) {
            None => Lag::None,
            Some(missing) if at.arrived < at.graces_after(missing.at, 1) => Lag::InGrace,
            Some(_) => Lag::Late,
        }
    }

    /// Whether a request no longer needs this one of its marks.
    pub(super) fn is_covered(&self, mark: Mark, shown: &[Mark]) -> bool {
        self.cover(shown)
            .is_some_and(|index| mark < self.marks[index].mark)
    }

    /// Those that come back for the first time.
    pub(super) fn new_marks<'a>(&'a self, shown: &'a [Mark]) -> impl Iterator<Item = Mark> {
        let is_new = |&mark: &Mark| {
            !self.marks.iter().any(|it| it.mark == mark) && !self.is_covered(mark, shown)
        };
        shown.iter().copied().filter(is_new)
    }

    /// Notes those. False if there is no room, which only a second holder brings about.
    pub(super) fn take_marks(&mut self, shown: &[Mark], at: Moment<'_>) -> bool {
        for mark in self.new_marks(shown).collect::<Vec<_>>() {
            let covers =
                self.first_missing(shown).is_none() && self.marks.iter().all(|it| it.mark < mark);
            let settled = (self.marks.iter())
                .rposition(|it| it.covers && at.arrived >= at.graces_after(it.at, 1));
            self.marks.drain(..settled.unwrap_or(0));
            self.marks.push(Returned {
                mark,
                at: at.now,
                covers,
            });
            if self.marks.len() > MAX_MARKS {
                // A copy's time goes on running from the oldest.
                let oldest = self.marks.remove(0);
                self.marks[0].at = oldest.at;
                if !covers {
                    return false;
                }
            }
        }
        true
    }
}
