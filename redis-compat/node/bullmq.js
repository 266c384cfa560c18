import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import * as access from "./access.js";

const options = { connection: { ...access } };
const [queue, events, flows] = [new Queue("sums", options), new QueueEvents("sums", options), new FlowProducer(options)];
await events.waitUntilReady();

async function work(job) {
  if (job.attemptsMade < (job.data.failures ?? 0)) throw new Error("as planned");
  await job.updateProgress(50);
  return Object.values(await job.getChildrenValues()).reduce((sum, value) => sum + value, job.data.n);
}
const worker = new Worker("sums", work, { ...options, concurrency: 4 });

const plain = Array.from({ length: 50 }, (_, n) => ({ name: "plain", data: { n }, opts: { priority: n % 3 } }));
const jobs = await queue.addBulk(plain);
jobs.push(await queue.add("delayed", { n: 50 }, { delay: 300 }));
jobs.push(await queue.add("retried", { n: 51, failures: 2 }, { attempts: 3, backoff: 50 }));
const children = [20, 30].map((n) => ({ name: "child", queueName: "sums", data: { n } }));
jobs.push((await flows.add({ name: "parent", queueName: "sums", data: { n: 2 }, children })).job);
for (const [n, job] of jobs.entries()) assert.equal(await job.waitUntilFinished(events), n);

const doomed = await queue.add("doomed", { n: 0, failures: 1 });
await assert.rejects(doomed.waitUntilFinished(events), /as planned/);
const counts = await queue.getJobCounts("completed", "failed", "active", "delayed");
assert.deepEqual(counts, { completed: 55, failed: 1, active: 0, delayed: 0 });
assert.equal((await queue.getWorkers()).length, 1);

await worker.close();
await queue.obliterate();
await Promise.all([queue.close(), events.close(), flows.close()]);
console.log("ok");
