//! MEMORY.

use super::info::Footprint;
use crate::command::data::object::describe;
use crate::command::prelude::*;
use crate::number::format_size;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("memory", &[
    Command::read("memory|usage", -3, usage).no_touch().keys(Keys::range(2, 2)).uses(Use::PEEK)
        .doc("key [SAMPLES count]", "Returns the bytes that a key takes.")
        .differs("It counts bytes on the disk. For a large value that is an estimate, unless SAMPLES is 0."),
    Command::new("memory|stats", 2, stats).doc("", "Says what the memory is used for.")
        .differs("`dataset.bytes` is the size on the disk, and `dataset.percentage` the share of `total.allocated` \
                  that is data. A database's overhead is its keys' share of the cached index. The allocator's figures \
                  repeat what the store holds, and what varvekv has no counterpart of is 0."),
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
    let keys = cx.keys.key_count();
    let databases = cx.keys.used_databases();
    let index = storage("index_cached_bytes") + storage("cold_index_bytes");
    let held = footprint.used + footprint.spare;
    let sizes = [
        ("peak.allocated", footprint.peak),
        ("total.allocated", footprint.used),
        ("startup.allocated", footprint.startup),
        ("replication.backlog", cx.state.replication.stream.backlog.memory()),
        ("clients.slaves", 0),
        ("clients.normal", footprint.clients),
        ("cluster.links", 0),
        ("aof.buffer", 0),
        ("lua.caches", footprint.scripts),
        ("functions.caches", footprint.functions),
        ("index.cache", storage("index_cached_bytes")),
        ("index.tables", storage("table_bytes")),
        ("index.filters", storage("filter_bytes")),
        ("segments.pinned", storage("pinned_bytes")),
        ("overhead.db.hashtable.lut", 0),
        ("overhead.db.hashtable.rehashing", 0),
        ("overhead.total", footprint.used - footprint.data),
        ("db.dict.rehashing.count", 0),
        ("keys.count", keys),
        ("keys.bytes-per-key", storage("live_bytes").checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", storage("live_bytes")),
        ("allocator.allocated", held),
        ("allocator.active", held),
        ("allocator.resident", held),
        ("allocator.muzzy", 0),
    ];
    let shares =
        [("dataset.percentage", footprint.percent_of_data()), ("peak.percentage", footprint.percent_of_peak())];
    let resident = (footprint.resident_ratio(), footprint.resident_excess());
    let excesses = [
        (["allocator-fragmentation.ratio", "allocator-fragmentation.bytes"], (1.0, 0)),
        (["allocator-rss.ratio", "allocator-rss.bytes"], (1.0, 0)),
        (["rss-overhead.ratio", "rss-overhead.bytes"], resident),
        (["fragmentation", "fragmentation.bytes"], resident),
    ];

    cx.reply.map(sizes.len() + databases.len() + shares.len() + 2 * excesses.len());
    for (name, size) in sizes {
        cx.reply.bulk(name);
        cx.reply.int(size);
    }
    for db in databases {
        cx.reply.bulk(format!("db.{}", db.0));
        cx.reply.map(2);
        cx.reply.bulk("overhead.hashtable.main");
        cx.reply.int((index as f64 * cx.keys.size(db).0 as f64 / keys as f64) as u64);
        cx.reply.bulk("overhead.hashtable.expires");
        cx.reply.int(0);
    }
    for (name, percent) in shares {
        cx.reply.bulk(name);
        cx.reply.double(percent);
    }
    for ([ratio_name, bytes_name], (ratio, bytes)) in excesses {
        cx.reply.bulk(ratio_name);
        cx.reply.double(ratio);
        cx.reply.bulk(bytes_name);
        cx.reply.int(bytes);
    }
    Ok(())
}

fn doctor(cx: &mut Context, _: Args) -> Result<()> {
    let storage = storage_figures(cx);
    let [used, budget, live] =
        [cx.keys.memory_use().used(), cx.keys.memory_budget(), storage("live_bytes")].map(format_size);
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
