import assert from "node:assert/strict";
import { createClient } from "redis";
import { host, password, port, tls } from "./access.js";

const client = await createClient({ password, socket: { host, port, ...(tls && { tls: true, ...tls }) } }).connect();
await client.flushAll();
const large = "0123456789".repeat(300_000);
await client.set("large", large);
assert.ok((await client.get("large")) === large);
await client.hSet("hash", { a: "1" });
assert.deepEqual({ ...(await client.hGetAll("hash")) }, { a: "1" });
await client.zAdd("scores", { score: 1.5, value: "a" });
assert.deepEqual(await client.zRangeWithScores("scores", 0, -1), [{ value: "a", score: 1.5 }]);
const keys = [];
for await (const batch of client.scanIterator()) keys.push(...batch);
assert.deepEqual(keys.sort(), ["hash", "large", "scores"]);

const counts = await Promise.all(Array.from({ length: 5000 }, () => client.incr("count")));
assert.equal(counts.at(-1), 5000);
assert.deepEqual(await client.multi().decr("count").get("count").exec(), [4999, "4999"]);
assert.equal((await client.clientInfo()).id, await client.clientId());

const subscriber = await client.duplicate().connect();
let deliver;
const message = new Promise((resolve) => (deliver = resolve));
await subscriber.subscribe("news", deliver);
await client.publish("news", "hello");
assert.equal(await message, "hello");

await Promise.all([subscriber.close(), client.close()]);
console.log("ok");
