//! Sends the steps of concurrent requests to a store together: one round trip, or one commit.
//!
//! No request depends on another's task, since a handler that blocks its thread could hold that task up. Each adds its
//! step and gives up its turn once. Whichever goes on first sends all that are waiting.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

use super::{
    Options, StoreError,
    backend::{Backend, Flow, Outcome, Step, Steps, unexpected},
};
use crate::{Handle, background::give_up_turn};

const MAX_STEPS: usize = 128;
/// Where batches can overlap, this many go at once, so that neither side waits for the other.
const PIPELINED_STEPS: usize = 16;
const MAX_BYTES: usize = 4 << 20;
/// A step that comes this long or more after the last would find none to share with.
const QUIET: Duration = Duration::from_micros(100);

type Reply = oneshot::Sender<Result<Outcome, StoreError>>;
type Batch = (Steps, Vec<Reply>);

/// The steps of one kind. They leave in order, so an unlock does not overtake its lock.
#[derive(Default, Clone)]
pub(super) struct Lane(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(Handle, Step, Reply)>,
    /// How many steps have left.
    taken: u64,
    /// Whether a task sends batch after batch.
    is_draining: bool,
    last_came: Option<Instant>,
}

impl Queue {
    fn next_batch(&mut self) -> Batch {
        let (mut steps, mut replies) = Batch::default();
        let mut bytes = 0;
        while steps.len() < MAX_STEPS && bytes < MAX_BYTES {
            let Some((key, step, reply)) = self.waiting.pop_front() else {
                break;
            };
            self.taken += 1;
            // Its request has given up and been told so; only a lock must still be freed.
            if reply.is_closed() && !matches!(step, Step::Unlock(_)) {
                continue;
            }
            bytes += step.data_length();
            steps.push((key, step));
            replies.push(reply);
        }
        (steps, replies)
    }
}

async fn run(backend: &impl Backend, steps: Steps) -> Result<Vec<Outcome>, StoreError> {
    let count = steps.len();
    let outcomes = match steps.first() {
        None => Vec::new(),
        Some(&(_, Step::Load(extent))) => {
            let keys = steps.into_iter().map(|(key, _)| key).collect();
            backend.read(keys, extent).await?
        }
        Some(_) => backend.write(steps).await?,
    };
    Some(outcomes)
        .filter(|all| all.len() == count)
        .ok_or_else(unexpected)
}

pub(super) async fn run_alone(
    backend: &impl Backend,
    key: Handle,
    step: Step,
) -> Result<Outcome, StoreError> {
    run(backend, vec![(key, step)])
        .await?
        .pop()
        .ok_or_else(unexpected)
}

/// Gives each request its outcome, or all of them the error.
fn answer(replies: Vec<Reply>, outcomes: Result<Vec<Outcome>, StoreError>) {
    match outcomes {
        Ok(outcomes) => {
            (replies.into_iter().zip(outcomes)).for_each(|(to, done)| drop(to.send(Ok(done))))
        }
        Err(error) => (replies.into_iter()).for_each(|to| drop(to.send(Err(error.clone())))),
    }
}

async fn deliver(backend: Arc<impl Backend>, (steps, replies): Batch, timeout: Duration) {
    answer(replies, super::within(timeout, run(&*backend, steps)).await);
}

/// Marks a lane idle however its task ends, as when its runtime shuts down.
struct Draining(Option<Lane>);

impl Drop for Draining {
    fn drop(&mut self) {
        if let Some(lane) = &self.0 {
            let queue = &mut *lane.0.lock();
            queue.is_draining = false;
            queue.taken += queue.waiting.drain(..).len() as u64;
        }
    }
}

async fn drain(backend: Arc<impl Backend>, mut draining: Draining, timeout: Duration) {
    while let Some(lane) = &draining.0 {
        let batch = {
            let mut queue = lane.0.lock();
            let batch = queue.next_batch();
            queue.is_draining = !batch.0.is_empty();
            batch
        };
        if batch.0.is_empty() {
            draining.0 = None;
        } else {
            deliver(backend.clone(), batch, timeout).await;
        }
    }
}

impl Lane {
    /// Whether a step is waiting or under way.
    pub(super) fn is_busy(&self) -> bool {
        let queue = self.0.lock();
        queue.is_draining || !queue.waiting.is_empty()
    }

    /// Notes that a step has come, and says whether it is best made alone.
    pub(super) fn is_quiet(&self) -> bool {
        let now = Instant::now();
        // A call that waits gets a timer, and a thread outside the runtime has none.
        (self.0.lock().last_came.replace(now)).is_none_or(|last| now - last >= QUIET)
            || tokio::runtime::Handle::try_current().is_err()
    }

    pub(super) async fn send(
        &self,
        backend: &Arc<impl Backend>,
        options: Options,
        (key, step): (Handle, Step),
    ) -> Result<Outcome, StoreError> {
        let Options {
            background,
            timeout,
            ..
        } = options;
        let flow = backend.flow(&step);
        let (reply, outcome) = oneshot::channel();
        let (number, waits_for_others) = {
            let mut queue = self.0.lock();
            queue.waiting.push_back((key, step, reply));
            let count = queue.waiting.len();
            let is_full = flow == Flow::Pipelined && count >= PIPELINED_STEPS;
            (queue.taken + count as u64, !is_full && !queue.is_draining)
        };
        if waits_for_others {
            give_up_turn().await;
        }
        loop {
            let (steps, replies) = {
                let mut queue = self.0.lock();
                if queue.taken >= number || queue.is_draining {
                    break;
                } else if flow == Flow::InTurn {
                    queue.is_draining = true;
                    drop(queue);
                    background.spawn(drain(
                        backend.clone(),
                        Draining(Some(self.clone())),
                        timeout,
                    ));
                    break;
                } else if flow != Flow::InPlace {
                    background.spawn(deliver(backend.clone(), queue.next_batch(), timeout));
                    continue;
                }
                queue.next_batch()
            };
            answer(replies, run(&**backend, steps).await);
        }
        outcome.await.unwrap_or_else(|_| Err(StoreError::stopped()))
    }
}
