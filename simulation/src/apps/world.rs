//! The browsers, and what each must and must not see. A fault's text starts with the number of the promise that it breaks.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use handstamp::Authentication;
use handstamp_core::{record::Record, rules::app_id::state::Protocol};

use super::{
    Tally,
    page::{Page, Reply, User},
    php::{Jar, Vars},
    site::{APPS, GRACE, IDLE, Site, our_cookie},
};
use crate::device::Device;

pub(super) type Check = Result<(), String>;

pub(super) fn require(holds: bool, promise: &str) -> Check {
    if holds { Ok(()) } else { Err(promise.into()) }
}

/// One browser's stay at one app.
#[derive(Default)]
pub(super) struct Seat {
    pub(super) app: usize,
    pub(super) jar: Jar,
    pub(super) device: Option<Device>,
    /// The user who has last logged in here, and whom she acts as.
    pub(super) user: Option<User>,
    pub(super) acts_as: Option<User>,
    /// Whether it must be served as that user, with these writes. If not, one of the manual's limits has applied.
    pub(super) is_sure: bool,
    pub(super) writes: BTreeSet<u64>,
    /// The users that it may be served as.
    pub(super) may_be: BTreeSet<User>,
    /// The writes that it must not see.
    pub(super) foreign_writes: BTreeSet<u64>,
    /// Whether its login is from before Handstamp, and whether it has made no request since.
    pub(super) is_adopted: bool,
    pub(super) is_unadopted: bool,
    pub(super) last_active: u64,
    /// Until when the ID that it had before Handstamp may still let its other tabs in.
    pub(super) old_id_ends: u64,
}

impl Seat {
    /// It has made a request.
    pub(super) fn note_activity(&mut self, now: u64) {
        if std::mem::take(&mut self.is_unadopted) {
            self.old_id_ends = now + GRACE;
        }
        self.last_active = now;
    }

    /// Its login has ended for certain.
    pub(super) fn end(&mut self) {
        (self.user, self.acts_as, self.is_adopted) = (None, None, false);
        self.may_be.clear();
        self.writes.clear();
    }
}

pub(super) struct World {
    pub(super) site: Site,
    /// Two browsers at the first app, and one at the second.
    pub(super) seats: [Seat; 3],
    /// Cookies that must lead to no user, each with its app and the promise that says so.
    pub(super) dead_jars: Vec<(usize, Jar, &'static str)>,
    /// Whether a login may exist that no browser holds.
    pub(super) has_orphans: bool,
    /// Whether a login has acted as another user, in which state the cap does not count it.
    pub(super) has_assumed: bool,
    pub(super) tally: RefCell<Tally>,
    issued: RefCell<Vec<String>>,
    requests: Cell<u64>,
    events: RefCell<Vec<(u64, String)>>,
    replies: RefCell<Vec<(u64, &'static str, Page, String)>>,
}

impl World {
    pub(super) async fn new(protocol: Protocol, seed: u64) -> Self {
        let site = Site::open(protocol, seed).await;
        let seats = [0, 0, 1].map(|app| {
            let mut seat = Seat {
                app,
                is_sure: true,
                device: site.setup.binds.then(Device::new),
                ..Seat::default()
            };
            if site.one_in(2) {
                let (id, writes) = (site.plain_id(), BTreeSet::from([0]));
                let vars = Vars {
                    user: Some("ann".into()),
                    writes,
                };
                site.kept.borrow_mut().insert(id.clone(), vars.encode());
                seat.jar.insert(APPS[app].into(), id);
                if site.setup.adopts {
                    (seat.user, seat.writes) = (Some("ann"), vars.writes);
                    (seat.is_adopted, seat.is_unadopted) = (true, true);
                    seat.may_be.insert("ann");
                }
            }
            seat
        });
        Self {
            site,
            seats,
            dead_jars: Vec::new(),
            has_orphans: false,
            has_assumed: false,
            tally: RefCell::default(),
            issued: RefCell::default(),
            requests: 0.into(),
            events: RefCell::default(),
            replies: RefCell::default(),
        }
    }

    pub(super) fn count(&self, what: &'static str) {
        *self.tally.borrow_mut().0.entry(what).or_default() += 1;
    }

    pub(super) fn note(&self, event: String) {
        self.events.borrow_mut().push((self.site.time.now(), event));
    }

    pub(super) fn trace(&self) -> String {
        let mut lines = self.events.take();
        lines.extend(
            (self.replies.take().into_iter())
                .map(|(at, who, page, reply)| (at, format!("    {who}: {page:?} {reply}"))),
        );
        lines.sort_by_key(|(at, _)| *at);
        let lines = lines
            .iter()
            .map(|(at, line)| format!("{at:>9} ms {line}\n"));
        format!("{:?}\n{}", self.site.setup, lines.collect::<String>())
    }

    pub(super) async fn request(
        &self,
        who: &'static str,
        app: usize,
        jar: &Jar,
        page: Page,
    ) -> Reply {
        self.count("requests");
        let number = self.requests.replace(self.requests.get() + 1) + 1;
        let reply = self.site.serve(app, jar, page, number).await;
        self.issued
            .borrow_mut()
            .extend(reply.cookies.get(&our_cookie(app)).cloned());
        let sets: Vec<_> = reply.cookies.keys().collect();
        let shown = format!(
            "#{number} {} as {:?} saw {:?} sets {sets:?}",
            reply.status,
            reply.user,
            reply.seen.encode()
        );
        self.replies
            .borrow_mut()
            .push((reply.left.0, who, page, shown));
        reply
    }

    /// Gives a browser a fresh proof, if it is bound.
    pub(super) async fn prepare(&mut self, seat: usize) {
        let seat = &mut self.seats[seat];
        seat.jar.retain(|name, _| !name.ends_with("-proof"));
        if let Some(device) = &seat.device
            && let Some(proof) = device
                .fresh_proof((&self.site.managers[seat.app], &self.site.time))
                .await
        {
            seat.jar.extend(
                proof
                    .split_once('=')
                    .map(|(name, value)| (name.into(), value.into())),
            );
        }
    }

    /// Gives a browser these replies, in the order in which they left.
    pub(super) async fn deliver(&mut self, seat: usize, mut replies: Vec<&Reply>) {
        let seat = &mut self.seats[seat];
        replies.sort_by_key(|reply| reply.left);
        replies
            .iter()
            .for_each(|reply| reply.put_into(&mut seat.jar));
        if let Some((device, offer)) = seat
            .device
            .as_ref()
            .zip(replies.iter().rev().find_map(|it| it.offer.as_ref()))
        {
            device
                .register((&self.site.managers[seat.app], &self.site.time), offer)
                .await;
        }
    }

    /// Lets time pass, and notes whose idle limit has run out.
    pub(super) async fn pause(&mut self, span: u64) {
        self.site.time.pass(span).await;
        for seat in &mut self.seats {
            // An app's own handler decides for how long it keeps a session from before the guard.
            if seat.is_unadopted && self.site.setup.protocol == Protocol::Guard {
                continue;
            }
            match self.site.time.now() - seat.last_active {
                IDLE.. => {
                    seat.end();
                    // Whoever planted its cookies may be keeping that session alive.
                    seat.is_sure |= self.dead_jars.is_empty();
                }
                idle if idle > IDLE - 70_000 => seat.is_sure = false,
                _ => {}
            }
        }
    }

    /// A request of a browser that nothing races.
    pub(super) async fn look(&mut self, index: usize, page: Page) -> Result<Reply, String> {
        self.prepare(index).await;
        let mut jar = self.seats[index].jar.clone();
        let app = self.seats[index].app;
        // A dead ID beside the live one changes nothing. The space keeps the two apart in the jar.
        if self.site.one_in(8) && jar.contains_key(&our_cookie(app)) {
            jar.insert(
                format!(" {}", our_cookie(app)),
                format!("AQ{}", "A".repeat(62)),
            );
            self.count("12: duplicate cookies");
        }
        let reply = self.request("look", app, &jar, page).await;
        self.deliver(index, vec![&reply]).await;
        let seat = &mut self.seats[index];
        seat.note_activity(self.site.time.now());
        require(
            reply.users().all(|user| seat.may_be.contains(user)),
            "8, 9: a login that has ended is back",
        )?;
        require(
            reply.seen.writes.is_disjoint(&seat.foreign_writes),
            "14: a user sees the last one's data",
        )?;
        require(
            reply.offer.is_none() || !seat.is_adopted,
            "an adoption has invited a binding",
        )?;
        if !seat.is_sure {
            self.count("looks that were excused");
            return Ok(reply);
        }
        let in_data = seat.user.filter(|_| seat.acts_as.is_none());
        let is_served = reply.user.as_deref() == seat.acts_as.or(seat.user)
            && reply.seen.user.as_deref() == in_data;
        require(
            reply.status == 200 && is_served,
            "4: an honest user was logged out or refused",
        )?;
        require(
            reply.seen.writes.is_superset(&seat.writes),
            "10, 11: a write that got 200 is lost",
        )?;
        seat.writes.extend(reply.written);
        self.count("4, 10, 11: looks that were checked in full");
        Ok(reply)
    }

    pub(super) async fn check_cap(&self) -> Check {
        for manager in self
            .site
            .managers
            .iter()
            .filter(|_| self.site.setup.cap.is_some() && !self.has_assumed)
        {
            for user in ["ann", "bob"] {
                let logins = manager.sessions_of(user).await.unwrap();
                let counted = logins
                    .iter()
                    .filter(|it| it.authentication() != Some(Authentication::Assumed));
                require(
                    counted.count() <= 1,
                    "a user has more logins than the cap allows",
                )?;
            }
        }
        Ok(())
    }

    pub(super) async fn collect(&self) {
        self.site.rust[0].collect_garbage(drop).await.unwrap();
    }

    /// The checks of the store itself, which end a history.
    pub(super) async fn check_store(&mut self) -> Check {
        self.pause(GRACE).await;
        self.collect().await;
        let stored: Vec<_> = (self.site.store.contents().iter())
            .flat_map(|(head, data, _)| [head.clone(), data.clone()])
            .collect();
        let all = stored.concat();
        for id in self.issued.borrow().iter().filter(|id| !id.is_empty()) {
            let locator = &URL_SAFE_NO_PAD.decode(id).unwrap()[1..17];
            require(
                [locator, id.as_bytes()]
                    .iter()
                    .all(|payload| memchr::memmem::find(&all, payload).is_none()),
                "2: the store holds an ID",
            )?;
        }
        self.count("2: stores that were searched for IDs");

        let visitor = self.request("visitor", 0, &Jar::new(), Page::Peek).await;
        let is_untouched = self.site.store.contents().len() * 2 == stored.len();
        require(
            is_untouched && visitor.cookies.is_empty(),
            "3: a visitor who only reads has a session",
        )?;

        self.pause(2 * IDLE + GRACE).await;
        self.collect().await;
        for (head, data, _) in self.site.store.contents() {
            let may_stay = match Record::decode(&head).unwrap() {
                Record::Session(_) | Record::Key(_) => false,
                // A bar has data. A bridge of `assume_user` lasts as long as its login could have.
                Record::Pointer(_) => {
                    !data.is_empty()
                        || self.site.setup.adopts
                        || self.site.setup.has_own_ids
                        || self.has_assumed
                }
                Record::Incident(_) | Record::Device(_) => true,
            };
            require(may_stay, "3: a visitor has left a record behind")?;
        }
        Ok(())
    }
}
