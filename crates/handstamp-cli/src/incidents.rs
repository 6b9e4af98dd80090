//! `handstamp incidents`.

use std::io::{self, Write};

use handstamp::{Incident, Manager};
use serde_json::{Value, json};

use crate::{
    Failure, Outcome,
    args::Incidents,
    output::{Output, names_shown_as, time},
    sessions,
};

fn describe(incident: &Incident) -> Value {
    json!({
        "handle": incident.handle(),
        "at": time(incident.at()),
        "user": incident.user(),
        "reason": incident.reason().as_str(),
        "stolen": incident.stolen(),
        "ip": incident.ip(),
        "user_agent": incident.user_agent(),
        "sessions": incident.sessions().iter().map(sessions::describe).collect::<Value>(),
    })
}

pub(crate) async fn run(manager: &Manager, command: &Incidents, output: Output) -> Outcome {
    match command {
        Incidents::List { user } => {
            let mut incidents = Vec::new();
            let names = user
                .as_deref()
                .map_or(vec![None], |user| names_shown_as(user).map(Some).collect());
            for name in names {
                incidents.extend(
                    manager
                        .incidents(name.as_deref())
                        .await?
                        .iter()
                        .map(describe),
                );
            }
            output.list(
                incidents,
                &["handle", "at", "user", "reason", "ip"],
                "No incidents.",
            )?;
        }
        Incidents::Show { handle } => {
            let missing = || Failure::No(format!("no incident has the handle {handle}"));
            let incident = manager.incident(*handle).await?.ok_or_else(missing)?;
            output.item(&describe(&incident))?;
            if !output.json {
                writeln!(io::stdout(), "\nActive at the time:")?;
                output.list(
                    incident.sessions().iter().map(sessions::describe).collect(),
                    &sessions::COLUMNS,
                    "None.",
                )?;
            }
        }
    }
    Ok(())
}
