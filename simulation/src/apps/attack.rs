//! What attackers do in a history.

use futures_util::future::join_all;
use handstamp::door::Arrival;
use handstamp_core::rules::app_id::state::Protocol;

use super::{
    page::{Logout, Page},
    php::{Jar, Vars},
    site::{APPS, GRACE, our_cookie},
    world::{Check, World, require},
};
use crate::device::PROOF_LIFE;

/// The renewal interval and two grace periods, with what the manual adds for the owner's pauses and a last replacement.
const LONGEST_STAY: u64 = 900_000 + 3 * GRACE + 3 * POLL;
const POLL: u64 = 100_000;

impl World {
    /// Sends each jar that must lead to no user. What the replies set is ignored, so each stays as it is.
    pub(super) async fn try_dead_jars(&self) -> Check {
        let tries = self
            .dead_jars
            .iter()
            .rev()
            .take(2)
            .map(async |(app, jar, promise)| {
                let page = self
                    .site
                    .pick(&[Page::Peek, Page::Write, Page::WriteAfterFlush]);
                let reply = self.request("attacker", *app, jar, page).await;
                self.count("5, 8: requests with planted or dead cookies");
                require(reply.users().next().is_none(), promise)
            });
        join_all(tries).await.into_iter().collect()
    }

    /// An attacker puts the cookies of a session of his own into a browser in which nobody is logged in.
    pub(super) async fn plant(&mut self, seat: usize) {
        let (app, mut jar) = (self.seats[seat].app, Jar::new());
        if !self.seats[seat].may_be.is_empty() {
            return;
        }
        self.note(format!("cookies are planted in browser {seat}"));
        let reply = self
            .request("attacker", app, &jar, Page::WriteAfterFlush)
            .await;
        reply.put_into(&mut jar);
        let seat = &mut self.seats[seat];
        (seat.jar, seat.is_sure, seat.last_active) = (jar.clone(), false, reply.left.0);
        self.dead_jars
            .push((app, jar, "5: whoever planted an ID has the account"));
    }

    /// Requests that must open nothing of a browser's session, and change nothing in it.
    pub(super) async fn forge(&mut self, index: usize) -> Check {
        self.prepare(index).await;
        let seat = &self.seats[index];
        let (app, other) = (seat.app, 1 - seat.app);
        let Some(id) = seat.jar.get(APPS[app]).filter(|_| seat.user.is_some()) else {
            return Ok(());
        };
        for is_cross_site in [true, false] {
            let reply = self
                .request("forger", app, &seat.jar, Page::Post { is_cross_site })
                .await;
            require(
                reply.status == 403 || reply.users().next().is_none(),
                "a forged request has run as the user",
            )?;
        }
        // The ID of a session from before Handstamp is enough until its adoption, and for its other tabs after that.
        let Some(ours) = seat.jar.get(&our_cookie(app)).filter(|_| {
            !seat.is_unadopted && seat.is_sure && self.site.time.now() >= seat.old_id_ends
        }) else {
            return Ok(());
        };
        let altered = format!(
            "{}{}",
            &ours[..60],
            if ours.ends_with("AAAA") {
                "BBBB"
            } else {
                "AAAA"
            }
        );
        let renamed = |(name, value): (&String, &String)| {
            (name.replace(APPS[app], APPS[other]), value.clone())
        };
        let alone = (APPS[app].to_owned(), id.clone());
        for (app, jar, page) in [
            (app, Jar::from([alone.clone()]), Page::Write),
            (
                app,
                Jar::from([alone, (our_cookie(app), altered)]),
                Page::Write,
            ),
            (
                app,
                Jar::from([("target".into(), id.clone())]),
                Page::Choose,
            ),
            (other, seat.jar.iter().map(renamed).collect(), Page::Write),
        ] {
            let reply = self.request("forger", app, &jar, page).await;
            let is_empty = reply.users().next().is_none() && reply.seen.writes.is_empty();
            require(
                is_empty,
                "1: an ID that we did not issue for this app has opened a session",
            )?;
            self.count("1: forged requests");
        }
        Ok(())
    }

    /// Where the guard is bypassed, the ID of a session that has ended must not lead to its user.
    pub(super) async fn check_api(&self, app: usize, jar: &Jar) -> Check {
        let Some(id) = jar
            .get(APPS[app])
            .filter(|_| self.site.setup.protocol == Protocol::Guard)
        else {
            return Ok(());
        };
        let (head, ()) = http::Request::new(()).into_parts();
        let arrival = Arrival::new(
            &self.site.managers[app],
            (&head.method, &head.uri, &head.headers),
            None,
            None,
        );
        let passes = arrival.passes_unguarded(id).await.unwrap();
        let data = self.site.kept.borrow().get(id).cloned().unwrap_or_default();
        self.count("8: ended IDs that were tried where the guard is bypassed");
        require(
            !passes || Vars::decode(data.as_bytes()).user.is_none(),
            "8: an ended ID opens its data",
        )
    }

    /// A thief copies all cookies of the first browser.
    pub(super) async fn rob(&mut self) -> Check {
        if !self.seats[0].is_sure || self.seats[0].user.is_none() || self.seats[0].acts_as.is_some()
        {
            return Ok(());
        }
        self.look(0, Page::Peek).await?;
        self.pause(GRACE + 1000).await;
        let is_bound = self.look(0, Page::Peek).await?.is_bound;
        let mut loot = self.seats[0].jar.clone();
        let outrun = self
            .site
            .pick(&[Page::Write, Page::Renew, Page::Regenerate(false)]);
        let is_owner_away = is_bound || (outrun != Page::Write && self.site.one_in(2));
        self.note(format!(
            "a thief copies the cookies, and the owner is away: {is_owner_away}"
        ));
        self.seats[..2]
            .iter_mut()
            .for_each(|seat| seat.is_sure = false);
        let stay = match (is_bound, is_owner_away) {
            (true, _) => PROOF_LIFE,
            (_, true) => 4 * GRACE,
            _ => LONGEST_STAY,
        };
        for step in 0..=stay / POLL {
            let page = if step == 0 || outrun == Page::Renew {
                outrun
            } else {
                Page::Peek
            };
            self.request("thief", 0, &loot, page)
                .await
                .put_into(&mut loot);
            self.pause(POLL).await;
            if !is_owner_away {
                self.look(0, Page::Peek).await?;
            }
        }
        if is_owner_away && !is_bound {
            let logout =
                self.site
                    .pick(&[Logout::Destroy, Logout::DestroyAtOnce, Logout::Function]);
            self.request("thief", 0, &loot, Page::LogOut(logout)).await;
            self.look(0, Page::Peek).await?;
            self.count("13: thieves who logged out to hide");
            return require(
                self.site.alarms() > 0,
                "7, 13: a thief has erased the evidence",
            );
        }
        self.count(if is_bound {
            "6: thieves of a bound login"
        } else {
            "6: thieves who stayed"
        });
        let last = self.request("thief", 0, &loot, Page::Peek).await;
        // The thief may have kept the first browser's session alive.
        self.seats[0].last_active = self.site.time.now();
        require(
            last.users().next().is_none(),
            "6: a copied cookie still works",
        )
    }
}
