//! Publishing and subscribing.

use crate::command::prelude::*;
use crate::command::table::Channels;
use crate::glob;
use crate::state::Topic::{self, Channel, Pattern, Shard};

const JOINING: Flags = Flags::PUBSUB.union(Flags::NOSCRIPT).union(Flags::SUBSCRIBED).union(Flags::DATALESS);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("subscribe", -2, |cx, args| join(cx, args, Channel)).with(JOINING).channels(Channels::All)
        .doc("channel [channel ...]", "Listens to channels."),
    Command::new("psubscribe", -2, |cx, args| join(cx, args, Pattern)).with(JOINING).channels(Channels::Patterns)
        .doc("pattern [pattern ...]", "Listens to the channels that match."),
    Command::new("ssubscribe", -2, |cx, args| join(cx, args, Shard)).with(JOINING).channels(Channels::All)
        .with(Flags::SHARDED).doc("channel [channel ...]", "Listens to shard channels."),
    Command::new("unsubscribe", -1, |cx, args| leave(cx, args, Channel)).with(JOINING)
        .doc("[channel [channel ...]]", "Stops listening to channels."),
    Command::new("punsubscribe", -1, |cx, args| leave(cx, args, Pattern)).with(JOINING)
        .doc("[pattern [pattern ...]]", "Stops listening to patterns."),
    Command::new("sunsubscribe", -1, |cx, args| leave(cx, args, Shard)).with(JOINING).with(Flags::SHARDED)
        .doc("[channel [channel ...]]", "Stops listening to shard channels."),
    Command::new("publish", 3, |cx, args| publish(cx, args, Channel)).with(Flags::PUBSUB).fast().with(Flags::MAY_REPLICATE)
        .channels(Channels::First).doc("channel message", "Sends a message to a channel's listeners."),
    Command::new("spublish", 3, |cx, args| publish(cx, args, Shard)).with(Flags::PUBSUB).fast().with(Flags::MAY_REPLICATE)
        .with(Flags::SHARDED).channels(Channels::First)
        .doc("channel message", "Sends a message to a shard channel's listeners."),
    Command::group("pubsub", &[
        Command::new("pubsub|channels", -2, |cx, args| channels(cx, args, Channel)).with(Flags::PUBSUB)
            .doc("[pattern]", "Lists the channels that have listeners."),
        Command::new("pubsub|shardchannels", -2, |cx, args| channels(cx, args, Shard)).with(Flags::PUBSUB)
            .doc("[pattern]", "Lists the shard channels that have listeners."),
        Command::new("pubsub|numsub", -2, |cx, args| numsub(cx, args, Channel)).with(Flags::PUBSUB)
            .doc("[channel [channel ...]]", "Counts the listeners of channels."),
        Command::new("pubsub|shardnumsub", -2, |cx, args| numsub(cx, args, Shard)).with(Flags::PUBSUB)
            .doc("[channel [channel ...]]", "Counts the listeners of shard channels."),
        Command::new("pubsub|numpat", 2, numpat).with(Flags::PUBSUB).doc("", "Counts the patterns that have listeners."),
        Command::help("pubsub|help"),
    ]).doc("", "Commands about subscriptions."),
];

fn confirm(cx: &mut Context, topic: Topic, verb: &str, name: Option<&[u8]>) {
    let [channels, patterns, shards] = cx.session.subscriptions.each_ref().map(|topics| topics.len());
    cx.reply.push(3);
    cx.reply.bulk(["", "p", "s"][topic as usize].to_owned() + verb);
    cx.reply.optional_bulk(name);
    cx.reply.int(if topic == Shard { shards } else { channels + patterns });
}

fn join(cx: &mut Context, args: Args, topic: Topic) -> Result<()> {
    if topic == Shard && !cx.session.may_block {
        return Err(err("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in &args[1..] {
        if cx.session.subscriptions[topic as usize].insert(name.to_vec()) {
            cx.state.pubsub.subscribe(cx.session.id, topic, name);
        }
        confirm(cx, topic, "subscribe", Some(name));
    }
    Ok(())
}

fn leave(cx: &mut Context, args: Args, topic: Topic) -> Result<()> {
    let names: Vec<Vec<u8>> = match &args[1..] {
        [] => cx.session.subscriptions[topic as usize].iter().cloned().collect(),
        names => names.iter().map(|name| name.to_vec()).collect(),
    };
    if names.is_empty() {
        confirm(cx, topic, "unsubscribe", None);
    }
    for name in &names {
        if cx.session.subscriptions[topic as usize].remove(name) {
            cx.state.pubsub.unsubscribe(cx.session.id, topic, name);
        }
        confirm(cx, topic, "unsubscribe", Some(name));
    }
    Ok(())
}

/// Ends every subscription, with no confirmations.
pub fn leave_all(cx: &mut Context) {
    for (topic, names) in Topic::ALL.into_iter().zip(std::mem::take(&mut cx.session.subscriptions)) {
        for name in &names {
            cx.state.pubsub.unsubscribe(cx.session.id, topic, name);
        }
    }
}

fn publish(cx: &mut Context, args: Args, topic: Topic) -> Result<()> {
    cx.reply.int(cx.state.pubsub.publish(topic, args[1], args[2], cx.network));
    if cx.is_propagating() {
        cx.state.replication.stream.add_message(cx.session.db, args);
    }
    Ok(())
}

fn channels(cx: &mut Context, args: Args, topic: Topic) -> Result<()> {
    if args.len() > 3 {
        return Err(Error::usage(args));
    }
    let mut names = cx.state.pubsub.topics(topic);
    names.retain(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name)));
    cx.reply.bulks(names);
    Ok(())
}

fn numsub(cx: &mut Context, args: Args, topic: Topic) -> Result<()> {
    cx.reply.array(2 * (args.len() - 2));
    for name in &args[2..] {
        cx.reply.bulk(name);
        cx.reply.int(cx.state.pubsub.subscriber_count(topic, name));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.int(cx.state.pubsub.topics(Pattern).len());
    Ok(())
}
