//! MEMORY.

use super::info::Footprint;
use crate::command::data::object::describe;
use crate::command::prelude::*;
use crate::keyspace::Db;
use crate::number::format_size;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("memory", &[
    Command::read("memory|usage", -3, usage).no_touch().keys(Keys::range(2, 2)).uses(Use::PEEK)
        .doc("key [SAMPLES count]", "Returns the bytes that a key takes.")
        .differs("It counts bytes on the disk. For a large value that is an estimate, unless SAMPLES is 0."),
    Command::new("memory|stats", 2, stats).doc("", "Says what the memory is used for.")
        .differs("The dataset's size is that on the disk, and there are no figures about an allocator."),
    Command::new("memory|doctor", 2, doctor).doc("", "Says in words how well the data fits the memory budget."),
    Command::new("memory|malloc-stats", 2, malloc_stats).doc("", "Says that the allocator keeps no statistics."),
    Command::help("memory|help"),
]).doc("", "Commands about the room that data takes.")];

fn usage(cx: &mut Context, args: Args) -> Result<()> {
    let mut exactly = false;
    for option in args[3..].chunks(2) {
        match option {
            [name, count] if name.is("SAMPLES") && count.int()? >= 0 => exactly = count.int()? == 0,
            _ => return Err(SYNTAX),
        }
    }
    describe(cx, args, |cx, key, found| {
        cx.reply.int(cx.keys.stored_size(key, &found, exactly)?);
        Ok(())
    })
}

/// Looks a figure of INFO's storage section up.
fn storage_figures(cx: &Context) -> impl Fn(&str) -> u64 + use<> {
    let figures = cx.keys.storage_report().figures;
    move |name| figures.iter().find(|figure| figure.0 == name).map_or(0, |figure| figure.1)
}

fn stats(cx: &mut Context, _: Args) -> Result<()> {
    let footprint = Footprint::measure(cx);
    let storage = storage_figures(cx);
    let keys: u64 = (0..cx.keys.databases()).map(|db| cx.keys.size(Db(db as u16)).0).sum();
    let sizes = [
        ("peak.allocated", footprint.peak),
        ("total.allocated", footprint.used),
        ("replication.backlog", 0),
        ("clients.slaves", 0),
        ("clients.normal", footprint.clients),
        ("lua.caches", footprint.scripts),
        ("functions.caches", footprint.functions),
        ("index.cache", storage("index_cached_bytes")),
        ("index.tables", storage("table_bytes")),
        ("index.filters", storage("filter_bytes")),
        ("segments.pinned", storage("pinned_bytes")),
        ("keys.count", keys),
        ("keys.bytes-per-key", storage("live_bytes").checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", storage("live_bytes")),
    ];
    cx.reply.map(sizes.len() + 2);
    for (name, size) in sizes {
        cx.reply.bulk(name);
        cx.reply.int(size);
    }
    for (name, ratio) in
        [("peak.percentage", footprint.percent_of_peak()), ("fragmentation", footprint.resident_ratio())]
    {
        cx.reply.bulk(name);
        cx.reply.double(ratio);
    }
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Result<()> {
    let storage = storage_figures(cx);
    let [used, budget, live] = [cx.keys.memory_used(), cx.keys.memory_budget(), storage("live_bytes")].map(format_size);
    let cold = storage("cold_reads");
    let pinned = storage("pinned_reads");
    let fetches = storage("cold_fetches");
    cx.reply.text(&format!(
        "{used} of a budget of {budget} is in use, for {live} of data on the disk.\n\
         Of {} reads of the log, {pinned} were of pinned segments. Requests have waited for the disk {fetches} times.\n\
         If those waits grow with the load, the data in use does not fit: raise maxmemory.\n",
        cold + pinned,
    ));
    Ok(())
}

fn malloc_stats(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.bulk("Stats not supported for the current allocator");
    Ok(())
}
