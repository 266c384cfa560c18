//! LATENCY: each command's histogram, and the history of spikes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::command::prelude::*;
use crate::command::table::Handler;
use crate::keyspace::unix_millis;

const GRAPH_ROWS: u64 = 4;
/// The upper end of LATENCY HISTOGRAM's first bucket, in nanoseconds. Each later one ends at twice the one before.
const FIRST_BUCKET: u64 = 1024;

const fn admin(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).with(Flags::ADMIN).with(Flags::NOSCRIPT)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("latency", &[
    admin("latency|histogram", -2, histogram).doc("[command [command ...]]", "Returns how long commands have taken."),
    admin("latency|latest", 2, latest).doc("", "Returns each event's latest and longest spike.")
        .differs("The only events are `command` and `fast-command`."),
    admin("latency|history", 3, history).doc("event", "Returns an event's spikes, one for a second at most."),
    admin("latency|graph", 3, graph).doc("event", "Draws an event's spikes."),
    admin("latency|doctor", 2, doctor).doc("", "Sums the spikes up in words."),
    admin("latency|reset", -2, reset).doc("[event [event ...]]", "Forgets the spikes of some events, or of all."),
    Command::help("latency|help"),
]).doc("", "Commands about how long commands take.")];

fn histogram(cx: &mut Context, args: Args) -> Result<()> {
    let named = args[2..].iter().filter_map(|name| cx.commands.by_full_name(name));
    let chosen: BTreeMap<_, _> = match args.len() {
        2 => cx.commands.all().map(|command| (command.id, command)).collect(),
        _ => named.flat_map(Command::with_subcommands).map(|command| (command.id, command)).collect(),
    };
    let place = cx.reply.defer();
    let mut count = 0;
    for command in chosen.into_values() {
        let Some(latencies) = &cx.state.stats.of(command.id).latencies else { continue };
        let buckets = buckets(latencies);
        cx.reply.bulk(command.name);
        cx.reply.map(2);
        cx.reply.bulk("calls");
        cx.reply.int(latencies.len());
        cx.reply.bulk("histogram_usec");
        cx.reply.map(buckets.len());
        for number in buckets.into_iter().flatten() {
            cx.reply.int(number);
        }
        count += 1;
    }
    cx.reply.resolve(place, |reply| reply.map(count));
    Ok(())
}

/// For each bucket that is not empty, its end in microseconds and the number of calls up to there.
fn buckets(latencies: &Histogram<u64>) -> Vec<[u64; 2]> {
    let mut buckets = Vec::new();
    let mut end = FIRST_BUCKET;
    let mut counted = 0;
    while counted < latencies.len() {
        let calls = latencies.count_between(0, end);
        if std::mem::replace(&mut counted, calls) < calls {
            buckets.push([latencies.highest_equivalent(end) / 1000, calls]);
        }
        end *= 2;
    }
    buckets
}

fn latest(cx: &mut Context, _: Args) -> Result<()> {
    let events = cx.state.spikes.events();
    cx.reply.array(events.len());
    for (event, series) in events {
        let (second, millis) = series.samples().back().copied().unwrap_or_default();
        cx.reply.array(4);
        cx.reply.bulk(event);
        for number in [second, millis, series.longest()] {
            cx.reply.int(number);
        }
    }
    Ok(())
}

fn history(cx: &mut Context, args: Args) -> Result<()> {
    let series = cx.state.spikes.find(args[2]);
    cx.reply.array(series.map_or(0, |series| series.samples().len()));
    for &(second, millis) in series.iter().flat_map(|series| series.samples()) {
        cx.reply.array(2);
        cx.reply.int(second);
        cx.reply.int(millis);
    }
    Ok(())
}

fn graph(cx: &mut Context, args: Args) -> Result<()> {
    let event = args[2].text();
    let series = cx.state.spikes.find(args[2]);
    let series = series.ok_or_else(|| err(format_args!("No samples available for event '{event}'")))?;
    let high = series.millis().max().unwrap_or(0);
    let low = series.millis().min().unwrap_or(0);
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", series.longest());
    text += &"-".repeat(80);
    for row in (0..GRAPH_ROWS).rev() {
        text.push('\n');
        text.extend(series.millis().map(|millis| if millis * GRAPH_ROWS > high * row { '#' } else { ' ' }));
    }
    let age = series.samples().front().map_or(0, |oldest| (unix_millis() / 1000).saturating_sub(oldest.0));
    cx.reply.text(&format!("{text}\nA column for each spike; the first was {age} s ago.\n"));
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Result<()> {
    let is_off = cx.config().monitoring.spike_threshold() == Duration::MAX;
    let mut text = String::new();
    for (event, series) in cx.state.spikes.events() {
        let count = series.samples().len() as u64;
        let longest = series.longest();
        let mean = series.millis().sum::<u64>() / count.max(1);
        let _ =
            writeln!(text, "{event}: {count} latency spikes, of {mean} ms on average. The longest took {longest} ms.");
    }
    text += match (text.is_empty(), is_off) {
        (true, true) => {
            "Spikes are not being recorded. To start, use CONFIG SET latency-monitor-threshold <milliseconds>.\n"
        }
        (true, false) => "No command has reached latency-monitor-threshold.\n",
        (false, _) => {
            "\nSLOWLOG GET names the commands. Besides those that do much work, transactions and scripts are slow if \
             they read cold keys that they have not declared: see cold_reads in INFO storage.\n"
        }
    };
    cx.reply.text(&text);
    Ok(())
}

fn reset(cx: &mut Context, args: Args) -> Result<()> {
    let is_named = |event: &str| args.len() == 2 || args[2..].contains(&event.as_bytes());
    cx.reply.int(cx.state.spikes.reset(is_named));
    Ok(())
}
