//! What honest browsers and the operator do in a history.

use futures_util::future::{join_all, join3};
use handstamp::AtCap;
use handstamp_core::rules::app_id::state::Protocol;

use super::{
    page::{Login, Logout, Page, Reply, User},
    site::IDLE,
    world::{Check, World, require},
};
use crate::device::Device;

const LOGINS: [Login; 6] = [
    Login::KeepId,
    Login::Regenerate,
    Login::RegenerateAndDelete,
    Login::Switch,
    Login::Function,
    Login::AfterFlush,
];
const LOGOUTS: [Logout; 5] = [
    Logout::Destroy,
    Logout::DestroyAtOnce,
    Logout::Function,
    Logout::UnsetKey,
    Logout::AfterFlush,
];

/// What the operator ends.
#[derive(Debug, Clone, Copy)]
enum Revocation {
    Of(User),
    All,
}

#[derive(Debug)]
struct Round {
    seat: usize,
    /// The browser's requests. The first is what the user does, and the second may be the same again.
    pages: Vec<Page>,
    is_double_click: bool,
    loses_replies: bool,
    revocation: Option<Revocation>,
}

impl World {
    pub(super) async fn play(&mut self) -> Check {
        self.count("histories");
        for _ in 0..self.site.pick(&[4, 8, 14]) {
            let seat = self.site.pick(&[0, 0, 0, 1, 2]);
            match self.site.pick(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]) {
                0 => self.plant(seat).await,
                1 => self.forge(seat).await?,
                2 => self.lose_device(seat).await?,
                3 => self.collect().await,
                _ => {}
            }
            let round = self.invent(seat);
            self.play_round(round).await?;
            self.pause(
                self.site
                    .pick(&[0, 0, 0, 2_000, 15_000, 15_000, 100_000, 400_000, 950_000]),
            )
            .await;
            if self.site.one_in(40) {
                self.count("9: pauses beyond the idle limit");
                self.pause(IDLE).await;
            }
            if !self.site.one_in(4) {
                self.look(seat, self.site.pick(&[Page::Peek, Page::Write]))
                    .await?;
            }
            require(
                self.site.alarms() == 0,
                "7: an honest user has set off an alarm",
            )?;
        }
        if self.site.one_in(4) {
            self.rob().await?;
        }
        for seat in 0..self.seats.len() {
            self.look(seat, Page::Peek).await?;
        }
        self.check_store().await
    }

    fn invent(&self, index: usize) -> Round {
        let (site, seat) = (&self.site, &self.seats[index]);
        let log_in = Page::LogIn(site.pick(&["ann", "ann", "bob"]), site.pick(&LOGINS));
        let mut page = match seat.user {
            // A login makes it certain again what the browser must see.
            _ if !seat.is_sure && !site.one_in(4) => log_in,
            None => site.pick(&[
                log_in,
                log_in,
                log_in,
                Page::Write,
                Page::WriteAfterFlush,
                Page::Regenerate(site.one_in(2)),
            ]),
            Some(_) => site.pick(&[
                log_in,
                Page::Write,
                Page::WriteAfterFlush,
                Page::LogOut(site.pick(&LOGOUTS)),
                Page::LogOut(site.pick(&LOGOUTS)),
                Page::Regenerate(site.one_in(2)),
                Page::Regenerate(site.one_in(2)),
                Page::Move,
                Page::RevokeOthers,
                Page::Assume("cy"),
            ]),
        };
        // The effect of these depends on who is logged in, so they are left out where that is not known.
        let is_plain = seat.is_sure && seat.acts_as.is_none();
        page = match page {
            Page::LogIn(user, _) if seat.may_be.contains(user) => {
                Page::LogIn(user, Login::Function)
            }
            Page::LogOut(Logout::UnsetKey | Logout::AfterFlush) if !is_plain => {
                Page::LogOut(Logout::Destroy)
            }
            Page::RevokeOthers | Page::Move if !is_plain => Page::Write,
            Page::Assume(_)
                if !is_plain
                    || seat.is_unadopted
                    || seat.jar.keys().any(|it| it.ends_with("-next")) =>
            {
                Page::Write
            }
            page => page,
        };
        let is_double_click =
            matches!(page, Page::LogIn(..) | Page::Regenerate(_)) && site.one_in(6);
        let mut pages = vec![page; 1 + usize::from(is_double_click)];
        // Tabs that race without a session are mostly excused, and so show little.
        let is_new = seat.jar.is_empty() && !site.one_in(4);
        pages.extend(
            (0..site.pick(&[0, 0, 1, 3]) * usize::from(!is_new))
                .map(|_| site.pick(&[Page::Peek, Page::Write])),
        );
        let revocation = site.pick(&[
            Revocation::Of("ann"),
            Revocation::Of("ann"),
            Revocation::All,
        ]);
        Round {
            seat: index,
            pages,
            is_double_click,
            loses_replies: site.one_in(12),
            revocation: site.one_in(12).then_some(revocation),
        }
    }

    async fn revoke(&self, revocation: Option<Revocation>) {
        self.site.dawdle().await;
        match revocation {
            Some(Revocation::Of(user)) => {
                _ = self.site.rust[0].end_sessions_of(user).await.unwrap()
            }
            Some(Revocation::All) => _ = self.site.rust[0].end_every_session().await.unwrap(),
            None => {}
        }
    }

    async fn play_round(&mut self, round: Round) -> Check {
        self.note(format!("{round:?}"));
        self.prepare(round.seat).await;
        let (app, jar) = (
            self.seats[round.seat].app,
            self.seats[round.seat].jar.clone(),
        );
        let own = join_all(
            round
                .pages
                .iter()
                .map(|&page| self.request("browser", app, &jar, page)),
        );
        let (replies, attacks, ()) =
            join3(own, self.try_dead_jars(), self.revoke(round.revocation)).await;
        attacks?;
        if !round.loses_replies {
            self.deliver(round.seat, replies.iter().collect()).await;
        }
        let was_unadopted = self.seats[round.seat].is_unadopted;
        self.follow(&round, &replies)?;
        if let Some(revocation) = round.revocation {
            self.follow_revocation(&round, revocation);
        }
        let seat = &self.seats[round.seat];
        if matches!(round.pages[0], Page::LogOut(_))
            && replies[0].users().next().is_some()
            && seat.may_be.is_empty()
        {
            self.count("8: logouts");
            self.check_api(app, &jar).await?;
        }
        // A copy of the cookies from before the ending, unless it has only an ID that the browser still uses.
        if seat.may_be.is_empty()
            && (was_unadopted || jar.len() > 1)
            && seat.jar != jar
            && matches!(round.pages[0], Page::LogOut(_))
        {
            self.dead_jars
                .push((app, jar, "8: a copy from before a logout has a user"));
        }
        self.check_cap().await?;
        self.try_dead_jars().await
    }

    /// Works out what the browsers must see after a round, from what its requests were told.
    fn follow(&mut self, round: &Round, replies: &[Reply]) -> Check {
        let (page, setup, now) = (round.pages[0], self.site.setup, self.site.time.now());
        let is_done = replies[..=usize::from(round.is_double_click)]
            .iter()
            .all(|it| it.status == 200);
        let is_raced = replies.len() > 1;
        let seat = &mut self.seats[round.seat];
        let before = seat.user;
        if let Page::LogIn(user, _) | Page::Assume(user) = page {
            seat.may_be.insert(user);
        }
        for reply in replies {
            require(
                reply.users().all(|user| seat.may_be.contains(user)),
                "8, 9: a login that has ended is back",
            )?;
        }
        let is_change = !matches!(
            page,
            Page::Write | Page::WriteAfterFlush | Page::RevokeOthers
        );
        // These are the manual's limits. A handler without a lock loses writes by itself.
        let is_excused = (is_raced
            && replies
                .iter()
                .any(|it| !it.had_session && !it.cookies.is_empty()))
            || (round.loses_replies
                && (is_change
                    || seat.is_unadopted
                    || !replies[0].had_session
                    || seat.acts_as.is_some()))
            || (is_raced
                && (seat.acts_as.is_some()
                    || (!setup.locks && round.pages[1..].iter().any(|&it| it != Page::Peek))));
        let is_refused = replies[0].status == 403 && setup.cap == Some(AtCap::RefuseNewest);
        if seat.is_sure
            && !is_excused
            && !is_refused
            && !round.is_double_click
            && round.revocation.is_none()
        {
            require(is_done, "4: an honest request was refused")?;
        }
        seat.note_activity(now);
        seat.writes.extend(
            replies
                .iter()
                .filter(|it| it.status == 200)
                .filter_map(|it| it.written),
        );
        // The old ID's lock is freed before we hear of the new ID, so a write in between is lost as it is without us.
        let is_unlocked = setup.protocol == Protocol::Guard
            && matches!(page, Page::LogIn(..) | Page::Regenerate(_));
        if is_raced && (is_unlocked || page == Page::Move) {
            replies
                .iter()
                .filter_map(|it| it.written)
                .for_each(|it| _ = seat.writes.remove(&it));
        }
        let is_clean = is_done && !is_excused;
        let had_orphans = self.has_orphans || !seat.is_sure || is_raced;
        self.has_orphans |= !is_clean || round.is_double_click || !seat.is_sure;
        match page {
            Page::LogIn(user, how) => {
                let follows_another = seat.is_sure
                    && is_clean
                    && before.is_some_and(|it| it != user)
                    && seat.acts_as.is_none();
                if how == Login::Function && follows_another {
                    seat.foreign_writes = replies[0].seen.writes.clone();
                }
                if !seat.is_sure
                    || how == Login::Function
                    || is_raced && (how == Login::Switch || round.is_double_click)
                {
                    seat.writes.clear();
                }
                if is_clean && seat.is_sure && !round.is_double_click {
                    seat.may_be = [user].into();
                }
                (seat.user, seat.acts_as, seat.is_adopted, seat.is_sure) =
                    (Some(user), None, false, is_clean);
                let has_other = self.follow_login(round.seat, user, is_clean);
                return require(
                    !is_refused || has_other || had_orphans,
                    "the cap has refused a user's only login",
                );
            }
            Page::LogOut(_) if is_done && seat.is_sure => {
                seat.end();
                seat.is_sure = true;
                return Ok(());
            }
            Page::Assume(user) => {
                seat.acts_as = Some(user);
                seat.writes.clear();
                self.has_assumed = true;
            }
            _ => {}
        }
        seat.is_sure &= is_clean;
        if page == Page::RevokeOthers {
            for other in self.others_of(round.seat, before) {
                self.seats[other].is_sure &= is_done && round.revocation.is_none();
                if is_done && round.revocation.is_none() {
                    self.end_login(other, before.unwrap());
                }
            }
        }
        Ok(())
    }

    /// The other browsers in which this user may be logged in to the same app.
    fn others_of(&self, seat: usize, user: Option<User>) -> Vec<usize> {
        let is_hers = |&other: &usize| {
            other != seat
                && self.seats[other].app == self.seats[seat].app
                && user.is_some_and(|user| self.seats[other].may_be.contains(user))
        };
        (0..self.seats.len()).filter(is_hers).collect()
    }

    /// Every login of this user in this browser has ended.
    fn end_login(&mut self, seat: usize, user: User) {
        let seat = &mut self.seats[seat];
        seat.may_be.remove(user);
        if seat.user == Some(user) && (seat.is_sure || seat.may_be.is_empty()) {
            seat.end();
        }
    }

    /// Applies the cap, and says whether the user may have a login elsewhere that counts against it.
    fn follow_login(&mut self, seat: usize, user: User, is_clean: bool) -> bool {
        self.count("logins");
        let mut others = self.others_of(seat, Some(user));
        others.retain(|&other| !self.seats[other].is_adopted);
        let has_other = !others.is_empty();
        others.retain(|_| self.site.setup.cap == Some(AtCap::EndOldest));
        for other in others {
            match self.seats[other].acts_as {
                None if is_clean && self.seats[other].is_sure => self.end_login(other, user),
                _ => self.seats[other].is_sure = false,
            }
        }
        has_other
    }

    fn follow_revocation(&mut self, round: &Round, revocation: Revocation) {
        self.count("8: revocations that raced a round");
        for index in 0..self.seats.len() {
            // Whoever gives her password while a revocation runs may stay logged in.
            let logs_in = index == round.seat && matches!(round.pages[0], Page::LogIn(..));
            // A browser that is left with a revoked leftover gets no new session until its grace has passed.
            let may_be_left = index == round.seat
                && matches!(
                    round.pages[0],
                    Page::Regenerate(_) | Page::Move | Page::LogOut(_) | Page::Assume(_)
                );
            self.seats[index].is_sure &= !may_be_left;
            match revocation {
                _ if logs_in => self.seats[index].is_sure = false,
                Revocation::Of(user) => self.end_login(index, user),
                Revocation::All => self.seats[index].end(),
            }
        }
    }

    /// A bound browser loses its key. It is logged out, and must be able to log in again.
    async fn lose_device(&mut self, index: usize) -> Check {
        if !self.site.setup.binds
            || !self.seats[index].is_sure
            || !self.look(index, Page::Peek).await?.is_bound
        {
            return Ok(());
        }
        self.note(format!("browser {index} loses its key"));
        self.count("devices that lost their keys");
        self.pause(super::site::GRACE).await;
        let seat = &mut self.seats[index];
        let Some(user) = seat.user.filter(|_| seat.acts_as.is_none()) else {
            return Ok(());
        };
        seat.device = Some(Device::new());
        seat.end();
        self.look(index, Page::Write).await?;
        let round = Round {
            seat: index,
            pages: vec![Page::LogIn(user, self.site.pick(&LOGINS))],
            is_double_click: false,
            loses_replies: false,
            revocation: None,
        };
        self.play_round(round).await
    }
}
