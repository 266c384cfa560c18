// Where the server is and how to get in, from compat/clients.py.
import { readFileSync } from "node:fs";

const given = JSON.parse(process.env.ACCESS);
const files = Object.entries(given.files).map(([name, path]) => [name, readFileSync(path)]);

export const host = "127.0.0.1";
export const port = given.port;
export const password = given.password || undefined;
export const tls = files.length > 0 ? Object.fromEntries(files) : undefined;
