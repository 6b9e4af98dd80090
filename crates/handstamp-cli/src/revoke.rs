//! `handstamp sessions revoke`.

use std::io::{self, IsTerminal};

use futures_util::{StreamExt, stream};
use handstamp::{Error, Handle, Manager, Progress};
use serde_json::json;

use crate::{
    Failure, Outcome,
    output::{Output, names_shown_as, plain},
    progress::{Meter, TICK},
    sessions::not_active,
};

const PARALLEL: usize = 32;

pub(crate) async fn everyone(manager: &Manager, is_confirmed: bool, output: Output) -> Outcome {
    if !is_confirmed {
        confirm()?;
    }
    end_all(manager, &[None], output).await.map(drop)
}

pub(crate) async fn user(manager: &Manager, user: &str, output: Output) -> Outcome {
    let names: Vec<_> = names_shown_as(user).map(Some).collect();
    if end_all(manager, &names, output).await? == 0 {
        eprintln!(
            "handstamp: \"{}\" had no live session; `handstamp sessions list` shows how users are named",
            plain(user)
        );
    }
    Ok(())
}

/// Ends the logins of these users, where `None` is everyone.
async fn end_all(
    manager: &Manager,
    users: &[Option<String>],
    output: Output,
) -> Result<u64, Failure> {
    if manager
        .sealing_keys()
        .await
        .is_ok_and(|keys| keys.is_some())
    {
        eprintln!(
            "handstamp: this cannot reach a login from before the proxy, or one whose cookie is not guarded{}",
            if users.contains(&None) {
                ""
            } else {
                ", or a session whose user the proxy has not learned"
            }
        );
    }
    let progress = Progress::default();
    let mut meter = Meter::new("sessions ended");
    let (mut ended, mut failure) = (0, None);
    for user in users {
        let mut ending = std::pin::pin!(manager.end_all_with(user.as_deref(), &progress));
        loop {
            match tokio::time::timeout(TICK, &mut ending).await {
                Ok(Ok(count)) => break ended += count,
                Ok(Err(error)) => break failure = failure.or(Some(error)),
                Err(_) => meter.show(progress.ended()),
            }
        }
    }
    drop(meter);
    let ended = failure.as_ref().map_or(ended, |_| progress.ended());
    report(ended, &progress.left(), failure, output).map(|()| ended)
}

pub(crate) async fn handles(manager: &Manager, handles: &[Handle], output: Output) -> Outcome {
    let end = |&handle| async move { (handle, manager.end_session(handle).await) };
    let results: Vec<_> = stream::iter(handles)
        .map(end)
        .buffered(PARALLEL)
        .collect()
        .await;
    let (mut ended, mut missed, mut left, mut failure) = (0, None, Vec::new(), None);
    for (handle, result) in results {
        match result {
            Ok(true) => ended += 1,
            Ok(false) => missed = missed.or(Some(handle)),
            Err(error) => {
                left.push(handle);
                failure = failure.or(Some(error));
            }
        }
    }
    report(ended, &left, failure, output)?;
    missed.map_or(Ok(()), |handle| Err(not_active(handle)))
}

fn report(ended: u64, left: &[Handle], failure: Option<Error>, output: Output) -> Outcome {
    let Some(error) = failure else {
        return Ok(output.count("ended", ended, "Ended", "session")?);
    };
    if output.json {
        Output::print_json(&json!({ "ended": ended, "left": left }))?;
    } else {
        output.count("ended", ended, "Ended", "session")?;
        let rows = left.iter().map(|handle| json!({ "not_ended": handle }));
        output.list(
            rows.collect(),
            &["not_ended"],
            "The rest could not be read.",
        )?;
    }
    eprintln!("handstamp: not all have ended; run the command again");
    Err(error.into())
}

fn confirm() -> Outcome {
    if !io::stdin().is_terminal() {
        return Err(Failure::Usage(
            "this ends everyone's sessions; confirm it with --yes".into(),
        ));
    }
    eprint!("This logs everyone out and ends every remember-me key. Type \"yes\" to go on: ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if answer.trim().eq_ignore_ascii_case("yes") {
        Ok(())
    } else {
        Err(Failure::No("nothing was ended".into()))
    }
}
