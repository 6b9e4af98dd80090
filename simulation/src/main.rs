//! Runs the simulation or the exhaustive search, and prints what it covered or the first failure.

use std::{fmt::Debug, ops::Range, process::ExitCode, thread};

use handstamp_simulation::{
    apps::{self, Protocol},
    explore, history, proxy,
};

const USAGE: &str = "usage: simulate honest|robbed|bound|bound-robbed|copied|posing|hashed|batched|handler|guard|proxy|proxy-robbed COUNT [FIRST_SEED], or simulate explore";

/// Shares the seeds out among the cores, and adds up what each share held.
fn play<T: Default + Debug + Send, F: Debug + Send>(
    check: impl Fn(Range<u64>) -> Result<T, F> + Sync,
    add: fn(&mut T, T),
    seeds: Range<u64>,
) -> Result<String, String> {
    let threads = thread::available_parallelism().map_or(1, |threads| threads.get() as u64);
    let share = |index: u64| seeds.start + (seeds.end - seeds.start) * index / threads;
    let mut tally = T::default();
    thread::scope(|scope| {
        let (check, share) = (&check, &share);
        let shares: Vec<_> = (0..threads)
            .map(|index| scope.spawn(move || check(share(index)..share(index + 1))))
            .collect();
        for share in shares {
            let batch = share.join().map_err(|_| "a history panicked")?;
            add(&mut tally, batch.map_err(|failure| format!("{failure:?}"))?);
        }
        Ok(format!("{tally:#?}"))
    })
}

fn run(arguments: &[&str]) -> Result<String, String> {
    let number = |text: &str| {
        text.parse::<u64>()
            .map_err(|_| format!("{text:?} is not a number; {USAGE}"))
    };
    let (kind, count, first) = match *arguments {
        ["explore"] => {
            for world in explore::WORLDS {
                println!("{}: {} states", world.name, world.explore()?);
            }
            return Ok("Every promise holds.".into());
        }
        [kind, count] => (kind, number(count)?, 0),
        [kind, count, first] => (kind, number(count)?, number(first)?),
        _ => return Err(USAGE.into()),
    };
    let seeds = first..first + count;
    let of_rust = |generate| {
        play(
            |seeds| history::check(generate, seeds),
            history::Tally::add,
            seeds.clone(),
        )
    };
    let of_php = |protocol| {
        play(
            |seeds| apps::check(protocol, seeds),
            apps::Tally::add,
            seeds.clone(),
        )
    };
    match kind {
        "honest" => of_rust(history::honest),
        "robbed" => of_rust(history::robbed),
        "bound" => of_rust(history::bound),
        "bound-robbed" => of_rust(history::bound_and_robbed),
        "copied" => of_rust(history::copied),
        "posing" => of_rust(history::posing),
        "hashed" => of_rust(history::hashed),
        "batched" => of_rust(history::batched),
        "handler" => of_php(Protocol::Handler),
        "guard" => of_php(Protocol::Guard),
        "proxy" | "proxy-robbed" => play(
            |seeds| proxy::check(kind != "proxy", seeds),
            apps::Tally::add,
            seeds,
        ),
        _ => Err(USAGE.into()),
    }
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
