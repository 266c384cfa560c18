import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import Redis from "ioredis";
import * as access from "./access.js";

const client = new Redis({ ...access });
await client.flushall();
const large = randomBytes(3_000_000);
await client.set("large", large, "EX", 1000);
assert.ok(large.equals(await client.getBuffer("large")));
await client.hset("hash", { a: "1" });
assert.deepEqual({ ...(await client.hgetall("hash")) }, { a: "1" });
assert.deepEqual((await client.scanStream().toArray()).flat().sort(), ["hash", "large"]);

const counts = await client.pipeline(Array.from({ length: 5000 }, () => ["incr", "count"])).exec();
assert.deepEqual(counts.at(-1), [null, 5000]);
assert.deepEqual(await client.multi().decr("count").get("count").exec(), [[null, 4999], [null, "4999"]]);
client.defineCommand("twice", { numberOfKeys: 1, lua: "return 2 * redis.call('GET', KEYS[1])" });
assert.equal(await client.twice("count"), 9998);

const subscriber = client.duplicate();
await subscriber.subscribe("news");
const [message] = await Promise.all([once(subscriber, "message"), client.publish("news", "hello")]);
assert.deepEqual(message, ["news", "hello"]);

const monitor = await client.monitor();
const [[, seen]] = await Promise.all([once(monitor, "monitor"), client.echo("seen")]);
assert.deepEqual(seen, ["echo", "seen"]);

monitor.disconnect();
await Promise.all([subscriber.quit(), client.quit()]);
console.log("ok");
