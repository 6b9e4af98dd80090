//! Runs the simulation or the exhaustive search, and prints what it covered or the first failure.

use std::{process::ExitCode, sync::mpsc, thread};

use handstamp_simulation::{
    explore,
    history::{self, History, Tally},
};

const USAGE: &str =
    "usage: simulate honest|robbed|bound|bound-robbed COUNT [FIRST_SEED], or simulate explore";

fn play(generate: fn(u64) -> History, count: u64, first: u64) -> Result<String, String> {
    let threads = thread::available_parallelism().map_or(1, |threads| threads.get() as u64);
    let share = |index: u64| first + count * index / threads;
    let (sender, batches) = mpsc::channel();
    for index in 0..threads {
        let seeds = share(index)..share(index + 1);
        let sender = sender.clone();
        thread::spawn(move || sender.send(history::check(generate, seeds)).is_ok());
    }
    drop(sender);
    let mut tally = Tally::default();
    for _ in 0..threads {
        let batch = batches.recv().map_err(|_| "a history panicked")?;
        tally.add(batch.map_err(|failure| format!("{failure:?}"))?);
    }
    Ok(format!("{tally:#?}"))
}

fn run(arguments: &[&str]) -> Result<String, String> {
    let number = |text: &str| {
        text.parse::<u64>()
            .map_err(|_| format!("{text:?} is not a number; {USAGE}"))
    };
    let (generate, count, first): (fn(u64) -> History, _, _) = match arguments {
        ["explore"] => {
            for world in explore::WORLDS {
                println!("{}: {} states", world.name, world.explore()?);
            }
            return Ok("Every promise holds.".into());
        }
        ["honest", count, first @ ..] if first.len() < 2 => (history::honest, count, first.first()),
        ["robbed", count, first @ ..] if first.len() < 2 => (history::robbed, count, first.first()),
        ["bound", count, first @ ..] if first.len() < 2 => (history::bound, count, first.first()),
        ["bound-robbed", count, first @ ..] if first.len() < 2 => {
            (history::bound_and_robbed, count, first.first())
        }
        _ => return Err(USAGE.into()),
    };
    play(
        generate,
        number(count)?,
        first.map_or(Ok(0), |first| number(first))?,
    )
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let result = run(&arguments.iter().map(String::as_str).collect::<Vec<_>>());
    let (Ok(text) | Err(text)) = &result;
    println!("{text}");
    if result.is_ok() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
