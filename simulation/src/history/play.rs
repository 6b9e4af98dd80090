//! Playing one history: the browser, its disk, and the network between it and the site.

use std::{cell::RefCell, rc::Rc};

use tokio::task::{LocalSet, spawn_local};

use super::{
    Tally,
    owner::{Entitlement, Excuse, Owner},
    script::{DISK_LAG, Event, History, Key, Mishap, Op, Request, Sender},
    site::{Body, Jar, Reply, Site},
    thief::Loot,
};
use crate::device::Device;

struct World {
    site: Site,
    is_honest: bool,
    device: Option<Device>,
    state: RefCell<State>,
}

struct State {
    /// The browser's cookies after each change, with its time.
    jars: Vec<(u64, Jar)>,
    /// When each earlier run of the browser ended.
    closings: Vec<u64>,
    under_way: u32,
    /// Registrations that are under way for logins that came without cookies.
    blind_registrations: u32,
    owner: Owner,
    loot: Loot,
    /// Whether Ann has signed her other device out.
    has_ended_others: bool,
    requests: u64,
    bound_requests: u64,
    passengers_in: u64,
    times_gone_back: u64,
    /// When she last logged in or out. Firefox saves its cookies soon after its user has acted.
    acted: u64,
    /// Whether the owner's last request was served as bound.
    is_bound: bool,
    fault: Option<String>,
}

impl State {
    fn jar(&self) -> Jar {
        self.jars
            .last()
            .map(|(_, jar)| jar.clone())
            .unwrap_or_default()
    }

    fn jar_at(&self, moment: u64) -> Jar {
        let earlier = self.jars.iter().rfind(|(at, _)| *at <= moment);
        earlier
            .or(self.jars.first())
            .map(|(_, jar)| jar.clone())
            .unwrap_or_default()
    }

    fn check(&mut self, result: Result<(), String>, now: u64) {
        if let Err(fault) = result {
            self.fault.get_or_insert(format!("at {now} ms, {fault}"));
        }
    }
}

pub(super) fn play(history: &History) -> Result<Tally, String> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    LocalSet::new().block_on(&runtime, run(history))
}

async fn run(history: &History) -> Result<Tally, String> {
    let site = Site::open(history).await;
    let mut phone = Jar::default();
    phone.take(
        &site
            .serve(
                &Jar::default(),
                Op::LogIn("ann", Key::Wanted),
                0,
                Body::Small,
            )
            .await,
    );
    let state = State {
        jars: Vec::new(),
        closings: Vec::new(),
        under_way: 0,
        blind_registrations: 0,
        owner: Owner::new(history.idle),
        loot: Loot::default(),
        has_ended_others: false,
        requests: 0,
        bound_requests: 0,
        passengers_in: 0,
        times_gone_back: 0,
        acted: 0,
        is_bound: false,
        fault: None,
    };
    let world = Rc::new(World {
        site,
        is_honest: history.thief.is_none(),
        device: history.is_bound.then(Device::new),
        state: state.into(),
    });
    let time = &world.site.time;
    for &(pause, event) in &history.events {
        time.pass(pause).await;
        world.happen(event, history).await;
    }
    while world.state.borrow().under_way > 0 {
        time.pass(60_000).await;
    }
    let phone = world.site.serve(&phone, Op::Read, 0, Body::Small).await;
    let alarms = world.site.alarms();
    if let Some(are_given) = history.hashes {
        world.change_password(are_given).await?;
    }
    let state = world.state.borrow();
    let is_phone_in = phone.found.is_some_and(|found| found.user.is_some());
    if world.is_honest && alarms > 0 {
        return Err("an honest user was accused".into());
    } else if let Some(fault) = &state.fault {
        return Err(fault.clone());
    } else if world.is_honest && !is_phone_in && !state.has_ended_others {
        return Err("another device was logged out".into());
    }
    let is_caught = state.loot.was_in && alarms > 0;
    Ok(Tally {
        histories: 1,
        requests: state.requests,
        bound_requests: state.bound_requests,
        passengers_in: state.passengers_in,
        times_gone_back: state.times_gone_back,
        relayed_writes: world
            .site
            .store
            .relayed_writes
            .load(std::sync::atomic::Ordering::Relaxed),
        checked: state.owner.checked,
        excuses: if world.is_honest {
            state.owner.excuses.clone()
        } else {
            Default::default()
        },
        thieves_in: state.loot.was_in.into(),
        thieves_reported: is_caught.into(),
        longest_access: state.loot.longest,
    })
}

impl World {
    async fn happen(self: &Rc<Self>, event: Event, history: &History) {
        let now = self.site.time.now();
        match event {
            Event::Request(request) => self.click(request),
            Event::Restart => self.close(0, history),
            Event::Kill(lag) => self.close(lag, history),
            Event::GoBack(age) => self.go_back(age),
            Event::Passenger(age, op) => self.hand_over(age, op),
            Event::CollectGarbage => drop(self.site.managers[0].collect_garbage(drop).await),
            Event::Copy(carry) => {
                let mut state = self.state.borrow_mut();
                let jar = state.jar();
                // A login is bound only from its second request on.
                if self.device.is_none() || state.is_bound {
                    state.loot.copy(&jar, carry, now);
                }
                if let Some(device) = &self.device {
                    state.loot.copy_proof(device.proof(now), now);
                }
            }
            Event::Theft(attempt) => {
                let jar = self.state.borrow().loot.jar(&attempt);
                let body = if attempt.is_disguised {
                    Body::Large
                } else {
                    Body::Small
                };
                let is_outdated = self.state.borrow().loot.is_outdated(&jar);
                let world = self.clone();
                spawn_local(async move {
                    let mut reply = world.site.serve(&jar, attempt.op, 0, body).await;
                    if world.is_honest {
                        // His cookies are dropped, so that any alarm is about the owner and not a session of his
                        // own.
                        (reply.id, reply.key) = (None, None);
                    }
                    let mut state = world.state.borrow_mut();
                    state.requests += 1;
                    let user = reply.found.as_ref().and_then(|found| found.user.as_deref());
                    if is_outdated && reply.was_restored && user == Some("ann") {
                        state.check(Err("a copied key works after new credentials".into()), now);
                    }
                    let result = state.loot.receive(&reply, reply.left);
                    state.check(result, now);
                });
            }
        }
    }

    /// Ends a run of the browser. The next one has what was on the disk.
    fn close(&self, lag: u64, history: &History) {
        let now = self.site.time.now();
        let mut state = self.state.borrow_mut();
        let began = state.closings.last().copied().unwrap_or(0);
        let on_disk = state
            .jars
            .iter()
            .rfind(|(at, _)| *at + lag <= now || *at <= began);
        let mut jar = on_disk.map(|(_, jar)| jar.clone()).unwrap_or_default();
        let mut before = state.jar();
        if !history.keeps_id {
            jar.id = None;
            before.id = None;
            state.owner.lose_session_cookie();
        }
        if jar == Jar::default() {
            state.loot.leave_alone();
        }
        if jar != before {
            state.owner.excuse(Excuse::Killed);
        }
        state.jars = vec![(now, jar)];
        state.closings.push(now);
    }

    /// No cookie from before opens the account afterwards. A login that was given no hash must have been shown one.
    async fn change_password(&self, are_given: bool) -> Result<(), String> {
        let mut jar = self.state.borrow().jar();
        let reply = self.site.serve(&jar, Op::Read, 0, Body::Small).await;
        jar.take(&reply);
        self.site
            .password
            .store(1, std::sync::atomic::Ordering::Relaxed);
        let is_shown = reply.found.is_some_and(|found| found.user.is_some());
        let mut jars = Vec::from_iter((is_shown || are_given).then_some(jar));
        jars.extend(
            self.state
                .borrow()
                .jars
                .iter()
                .filter(|_| are_given)
                .map(|(_, jar)| jar.clone()),
        );
        // The key may be another login's, which has been shown nothing.
        let key_alone = |jar: &Jar| {
            are_given.then(|| Jar {
                id: None,
                ..jar.clone()
            })
        };
        for jar in jars
            .into_iter()
            .flat_map(|jar| [key_alone(&jar), Some(jar)])
            .flatten()
        {
            let reply = self.site.serve(&jar, Op::Read, 0, Body::Small).await;
            if reply.found.is_some_and(|found| found.user.is_some()) {
                return Err("a login has outlived its password".into());
            }
        }
        Ok(())
    }

    fn go_back(&self, age: u64) {
        let now = self.site.time.now();
        let mut state = self.state.borrow_mut();
        let jar = Jar {
            id: state.jar_at(now.saturating_sub(age).max(state.acted)).id,
            ..state.jar()
        };
        if state.under_way == 0 && jar != state.jar() {
            state.owner.excuse(Excuse::Killed);
            state.times_gone_back += 1;
            state.jars = vec![(now, jar)];
            state.closings.push(now);
        }
    }

    /// Whatever becomes of a passenger, the owner's requests are judged as if there had been none.
    fn hand_over(self: &Rc<Self>, age: u64, op: Op) {
        let now = self.site.time.now();
        let jar = Jar {
            sender: Sender::Passenger,
            ..self.state.borrow().jar_at(now.saturating_sub(age))
        };
        let world = self.clone();
        spawn_local(async move {
            let reply = world.site.serve(&jar, op, 0, Body::Small).await;
            let mut state = world.state.borrow_mut();
            let is_in = reply.found.is_some_and(|found| found.user.is_some());
            state.requests += 1;
            state.passengers_in += u64::from(is_in);
            if is_in && (reply.was_restored || reply.id.is_some() || reply.key.is_some()) {
                state.check(
                    Err("a passenger was restored, or given a credential".into()),
                    now,
                );
            }
        });
    }

    fn click(self: &Rc<Self>, request: Request) {
        let state = self.state.borrow();
        // People wait for one change of credentials before they ask for the next. And a login that
        // comes without cookies can do nothing about replies to the last user that are under way.
        let is_blind = matches!(request.op, Op::LogInFromAfar(..));
        let is_changing = state.owner.changes > 0 || state.blind_registrations > 0;
        if (request.op.is_asked() && is_changing) || (is_blind && state.under_way > 0) {
            return;
        }
        drop(state);
        self.send(request, 0);
        if let Mishap::DoubleClick(later) = request.mishap {
            // The second request is sent before the first reply is there, so it has the same cookies.
            self.send(
                Request {
                    mishap: Mishap::None,
                    ..request
                },
                later + 1,
            );
        }
    }

    fn send(self: &Rc<Self>, request: Request, later: u64) {
        let mut state = self.state.borrow_mut();
        let is_blind = matches!(request.op, Op::LogInFromAfar(..));
        let mut jar = if is_blind {
            Jar::default()
        } else {
            state.jar()
        };
        let entitlement = state.owner.send(request.op, self.site.time.now());
        let run = state.closings.len();
        state.under_way += 1;
        state.has_ended_others |= request.op == Op::EndOthers;
        let world = self.clone();
        spawn_local(async move {
            if let Some(device) = world.device.as_ref().filter(|_| !is_blind) {
                jar.proof = device.fresh_proof(world.site.for_device()).await;
            }
            world.site.time.pass(later + request.up).await;
            let reply = world.serve(request, &jar, &entitlement, run).await;
            world.site.time.pass(request.down).await;
            let offer = world.land(request, &entitlement, reply, run);
            if let Some((device, offer)) = world.device.as_ref().zip(offer) {
                world.state.borrow_mut().blind_registrations += u32::from(is_blind);
                world.site.time.pass(request.up).await;
                if world.state.borrow().closings.len() == run {
                    device.register(world.site.for_device(), &offer).await;
                }
                world.state.borrow_mut().blind_registrations -= u32::from(is_blind);
            }
        });
    }

    async fn serve(
        &self,
        request: Request,
        jar: &Jar,
        entitlement: &Entitlement,
        run: usize,
    ) -> Option<Reply> {
        let time = &self.site.time;
        let arrived = time.now();
        // A proxy passes an upload on only if its browser has stayed to the end.
        let outlives = if request.op == Op::Upload {
            0
        } else {
            DISK_LAG - 1000
        };
        if self
            .state
            .borrow()
            .closings
            .get(run)
            .is_some_and(|closed| arrived >= closed + outlives)
        {
            return None;
        }
        self.state.borrow_mut().owner.note_time(arrived);
        let body = if request.op == Op::Upload {
            Body::Large
        } else {
            Body::Small
        };
        let serving = async {
            let reply = self.site.serve(jar, request.op, request.hold, body).await;
            let Some(device) = self.device.as_ref().filter(|_| reply.status == 307) else {
                return reply;
            };
            // The browser follows the redirect with the cookies that it has now.
            let proof = device
                .fresh_proof(self.site.for_device())
                .await
                .unwrap_or_default();
            let jar = Jar {
                proof: Some(format!("{proof}; __Host-sid-retry=1")),
                ..self.state.borrow().jar()
            };
            self.site.serve(&jar, request.op, request.hold, body).await
        };
        let reply = match request.mishap {
            Mishap::Aborted(after) => tokio::select! {
                biased;
                reply = serving => reply,
                () = time.pass(after) => return None,
            },
            _ => serving.await,
        };
        let mut state = self.state.borrow_mut();
        state.requests += 1;
        state.is_bound = reply.found.as_ref().is_some_and(|found| found.is_bound);
        state.bound_requests += u64::from(state.is_bound);
        if self.is_honest {
            state.owner.note_time(time.now());
            // Nobody sees what becomes of a closed browser's requests.
            if state.closings.len() == run {
                let result = state.owner.judge(entitlement, arrived, &reply);
                state.check(result, arrived);
            }
        } else {
            state.loot.watch_owner(request.op, &reply, reply.left);
        }
        Some(reply)
    }

    /// Returns the offer to register a key, if the browser has got one.
    fn land(
        &self,
        request: Request,
        entitlement: &Entitlement,
        reply: Option<Reply>,
        run: usize,
    ) -> Option<String> {
        let now = self.site.time.now();
        let mut state = self.state.borrow_mut();
        state.under_way -= 1;
        if matches!(
            request.op,
            Op::LogIn(..) | Op::LogInFromAfar(..) | Op::LogOut
        ) {
            state.acted = now;
        }
        match (request.mishap, reply) {
            (Mishap::DoubleClick(_), reply) => state.owner.discard(entitlement, reply.as_ref()),
            (Mishap::None, Some(reply)) if state.closings.len() == run => {
                let mut jar = state.jar();
                jar.take(&reply);
                state.jars.push((now, jar));
                state.owner.receive(entitlement, &reply, now);
                return reply.offer;
            }
            (_, reply) => state.owner.miss(entitlement, reply.as_ref(), now),
        }
        None
    }
}
