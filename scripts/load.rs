//! A load generator that checks its replies, for `beyond_ram.py` and `large.py`. It connects only to loopback.
//!
//! ```text
//! load --port 6379 --keys 1000000 --requests 1000000 --seconds 60 'SET user:{key} {value}'
//! ```
//!
//! Each request takes a key number, and one of the commands at random: repeat a command to give it more weight. A value
//! is a function of the key number and a version, so the reply to each `GET` is verified with no record of what was
//! written. A wrong reply or an error reply ends the run with a failure. Otherwise it prints one line of JSON.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::ExitCode;
use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

const USAGE: &str = "\
usage: load --port N --keys N --requests N --seconds N [FLAG VALUE]... COMMAND...
  --requests, --seconds  it stops at whichever comes first
  --connections 4        each sends a pipeline and waits for its replies
  --depth 200            requests in a pipeline
  --order sequential     of key numbers: sequential (lap after lap), uniform or zipf
  --values random        random (incompressible) or json
  --value-size 16        bytes
  --version 0            of the values that are written; each lap adds one
  --oldest-version 0     a GET must find a version from this one to that
  --absent false         if true, a GET must find nothing
In a command:
  {key}     the key number, scattered into 16 hex digits
  {number}  the key number, as 16 decimal digits
  {lap}     how many times all keys have had their turn
  {random}  a random number below a billion
  {value}   the key's value";

/// A server that takes longer than this to read or to answer has hung.
const SOCKET_TIMEOUT: Duration = Duration::from_secs(120);
/// As in YCSB.
const ZIPF_EXPONENT: f64 = 0.99;
/// A prime. Multiplying ranks by it spreads the popular keys over the order in which keys are loaded.
const RANK_STRIDE: u128 = 2_654_435_761;

/// The finalizer of MurmurHash3. It is a bijection, so distinct key numbers get distinct names.
fn scatter(mut number: u64) -> u64 {
    for factor in [0xff51_afd7_ed55_8ccd, 0xc4ce_b9fe_1a85_ec53] {
        number = (number ^ (number >> 33)).wrapping_mul(factor);
    }
    number ^ (number >> 33)
}

struct Rng(u64);

impl Rng {
    fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x2545_f491_4f6c_dd1d);
        scatter(self.0)
    }

    fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.bits()) * u128::from(bound)) >> 64) as u64
    }

    fn choose<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        &choices[self.below(choices.len() as u64) as usize]
    }

    /// Returns a rank below `count`. Rank r has the area under x^-exponent from r + 1/2 to r + 3/2 as its weight.
    fn zipf(&mut self, count: u64) -> u64 {
        let power = 1.0 - ZIPF_EXPONENT;
        let low = 0.5_f64.powf(power);
        let high = (count as f64 + 0.5).powf(power);
        let share = self.bits() as f64 / u64::MAX as f64;
        let point = (low + share * (high - low)).powf(1.0 / power);
        ((point - 0.5) as u64).min(count - 1)
    }
}

/// Appends at least `width` digits. `write!` would cost more than all the rest of a request.
fn push_decimal(out: &mut Vec<u8>, mut number: u64, width: usize) {
    let mut digits = [b'0'; 20];
    let mut start = digits.len();
    while number > 0 {
        start -= 1;
        digits[start] += (number % 10) as u8;
        number /= 10;
    }
    out.extend_from_slice(&digits[start.min(digits.len() - width)..]);
}

fn push_hex(out: &mut Vec<u8>, number: u64) {
    let digits: [u8; 16] = std::array::from_fn(|place| b"0123456789abcdef"[(number >> (60 - 4 * place)) as usize & 15]);
    out.extend_from_slice(&digits);
}

fn push_header(out: &mut Vec<u8>, kind: u8, length: usize) {
    out.push(kind);
    push_decimal(out, length as u64, 1);
    out.extend_from_slice(b"\r\n");
}

/// Appends a customer's order, with line items until `out` is at least `end` bytes long.
fn push_document(out: &mut Vec<u8>, end: usize, rng: &mut Rng) {
    out.extend_from_slice(br#"{"order":""#);
    push_hex(out, rng.bits());
    out.extend_from_slice(br#"","customer_id":"#);
    push_decimal(out, rng.below(50_000_000), 1);
    out.extend_from_slice(br#","placed_at":"#);
    push_decimal(out, 1_750_000_000 + rng.below(10_000_000), 1);
    out.extend_from_slice(br#","currency":""#);
    out.extend_from_slice(rng.choose(&["USD", "EUR", "GBP", "INR"]).as_bytes());
    out.extend_from_slice(br#"","items":["#);
    while out.len() < end {
        out.extend_from_slice(br#"{"sku":""#);
        out.extend_from_slice(rng.choose(&["books-", "garden-", "kitchen-", "toys-"]).as_bytes());
        push_decimal(out, rng.below(10_000), 1);
        out.extend_from_slice(br#"","status":""#);
        out.extend_from_slice(rng.choose(&["packed", "shipped", "delivered", "returned"]).as_bytes());
        out.extend_from_slice(br#"","cents":"#);
        push_decimal(out, rng.below(1000), 1);
        out.extend_from_slice(br#","gift":false},"#);
    }
}

enum Order {
    Sequential,
    Uniform,
    Zipf,
}

enum Values {
    Random,
    /// Cut off at the value's size, so it compresses like JSON but does not parse.
    Json,
}

enum Piece {
    Text(String),
    Key,
    Number,
    Lap,
    Random,
    Value,
}

struct Command {
    words: Vec<Vec<Piece>>,
    is_get: bool,
}

impl Command {
    fn parse(text: &str) -> Result<Self, String> {
        let name = text.split_whitespace().next().ok_or("a command is empty")?;
        let words = text.split_whitespace().map(Self::parse_word).collect::<Result<_, _>>()?;
        Ok(Self { words, is_get: name.eq_ignore_ascii_case("GET") })
    }

    fn parse_word(mut word: &str) -> Result<Vec<Piece>, String> {
        let mut pieces = Vec::new();
        while let Some((text, rest)) = word.split_once('{') {
            let (name, rest) = rest.split_once('}').ok_or("a { is not closed")?;
            pieces.push(Piece::Text(text.to_owned()));
            pieces.push(match name {
                "key" => Piece::Key,
                "number" => Piece::Number,
                "lap" => Piece::Lap,
                "random" => Piece::Random,
                "value" => Piece::Value,
                _ => return Err(format!("{{{name}}} is not a placeholder")),
            });
            word = rest;
        }
        pieces.push(Piece::Text(word.to_owned()));
        pieces.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
        Ok(pieces)
    }
}

struct Flags(HashMap<String, String>);

impl Flags {
    fn take<T: FromStr>(&mut self, name: &str, default: Option<T>) -> Result<T, String> {
        match self.0.remove(name) {
            Some(text) => text.parse().map_err(|_| format!("{name} cannot be {text}")),
            None => default.ok_or_else(|| format!("{name} is required")),
        }
    }

    fn take_positive(&mut self, name: &str, default: Option<u64>) -> Result<u64, String> {
        match self.take(name, default)? {
            0 => Err(format!("{name} cannot be 0")),
            number => Ok(number),
        }
    }
}

struct Workload {
    port: u16,
    keys: u64,
    requests: u64,
    duration: Duration,
    connections: u64,
    depth: u64,
    order: Order,
    values: Values,
    value_size: usize,
    version: u64,
    oldest_version: u64,
    is_absent: bool,
    commands: Vec<Command>,
}

impl Workload {
    fn parse(mut args: impl Iterator<Item = String>) -> Result<Self, String> {
        let mut flags = Flags(HashMap::new());
        let mut commands = Vec::new();
        while let Some(arg) = args.next() {
            if arg.starts_with("--") {
                let value = args.next().ok_or_else(|| format!("{arg} has no value"))?;
                flags.0.insert(arg, value);
            } else {
                commands.push(Command::parse(&arg)?);
            }
        }
        let workload = Self {
            port: flags.take("--port", None)?,
            keys: flags.take_positive("--keys", None)?,
            requests: flags.take_positive("--requests", None)?,
            duration: Duration::from_secs(flags.take_positive("--seconds", None)?),
            connections: flags.take_positive("--connections", Some(4))?,
            depth: flags.take_positive("--depth", Some(200))?,
            order: match flags.take("--order", Some("sequential".to_owned()))?.as_str() {
                "sequential" => Order::Sequential,
                "uniform" => Order::Uniform,
                "zipf" => Order::Zipf,
                other => return Err(format!("--order cannot be {other}")),
            },
            values: match flags.take("--values", Some("random".to_owned()))?.as_str() {
                "random" => Values::Random,
                "json" => Values::Json,
                other => return Err(format!("--values cannot be {other}")),
            },
            value_size: flags.take("--value-size", Some(16))?,
            version: flags.take("--version", Some(0))?,
            oldest_version: flags.take("--oldest-version", Some(0))?,
            is_absent: flags.take("--absent", Some(false))?,
            commands,
        };
        if let Some(name) = flags.0.keys().next() {
            return Err(format!("{name} is not a flag"));
        }
        if workload.commands.is_empty() {
            return Err("a command is required".to_owned());
        }
        Ok(workload)
    }

    /// Chooses the request that is `index`th among those of all connections.
    fn request(&self, index: u64, rng: &mut Rng) -> Request<'_> {
        let (key, lap) = match self.order {
            Order::Sequential => (index % self.keys, index / self.keys),
            Order::Uniform => (rng.below(self.keys), 0),
            Order::Zipf => ((u128::from(rng.zipf(self.keys)) * RANK_STRIDE % u128::from(self.keys)) as u64, 0),
        };
        Request { command: rng.choose(&self.commands), key, lap }
    }

    fn push_value(&self, out: &mut Vec<u8>, key: u64, version: u64) {
        let end = out.len() + self.value_size;
        let mut rng = Rng(scatter(scatter(key).wrapping_add(version)));
        match self.values {
            Values::Json => push_document(out, end, &mut rng),
            Values::Random => {
                while out.len() < end {
                    out.extend_from_slice(&rng.bits().to_le_bytes());
                }
            }
        }
        out.truncate(end);
    }
}

struct Request<'a> {
    command: &'a Command,
    key: u64,
    lap: u64,
}

enum Reply {
    Nil,
    /// Its bytes are in `Connection::reply`.
    Bulk,
    Array(u64),
    Other,
}

/// A pipeline that has been answered.
struct Sample {
    /// Since the start of the run.
    ended: Duration,
    latency: Duration,
    requests: u64,
    array_elements: u64,
}

struct Connection<'a> {
    workload: &'a Workload,
    socket: BufReader<TcpStream>,
    rng: Rng,
    output: Vec<u8>,
    reply: Vec<u8>,
    scratch: Vec<u8>,
}

impl<'a> Connection<'a> {
    fn open(workload: &'a Workload) -> io::Result<Self> {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, workload.port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(SOCKET_TIMEOUT))?;
        socket.set_write_timeout(Some(SOCKET_TIMEOUT))?;
        Ok(Self {
            workload,
            socket: BufReader::with_capacity(64 << 10, socket),
            // With a fixed seed, a run would read just the keys that the one before it brought into the cache.
            rng: Rng(RandomState::new().hash_one(())),
            output: Vec::new(),
            reply: Vec::new(),
            scratch: Vec::new(),
        })
    }

    /// Every index taken from `next_index` is sent and answered, so a sequential load that runs out of time has no gaps.
    fn run(&mut self, next_index: &AtomicU64, began: Instant) -> io::Result<Vec<Sample>> {
        let workload = self.workload;
        let mut samples = Vec::new();
        let mut pipeline = Vec::new();
        while began.elapsed() < workload.duration {
            let first = next_index.fetch_add(workload.depth, Ordering::Relaxed);
            if first >= workload.requests {
                break;
            }
            pipeline.clear();
            self.output.clear();
            for index in first..workload.requests.min(first + workload.depth) {
                let request = workload.request(index, &mut self.rng);
                self.encode(&request);
                pipeline.push(request);
            }
            let sent = began.elapsed();
            self.socket.get_mut().write_all(&self.output)?;
            let array_elements = self.read_replies(&pipeline)?;
            let ended = began.elapsed();
            samples.push(Sample { ended, latency: ended - sent, requests: pipeline.len() as u64, array_elements });
        }
        Ok(samples)
    }

    fn encode(&mut self, request: &Request) {
        push_header(&mut self.output, b'*', request.command.words.len());
        for pieces in &request.command.words {
            let word = &mut self.scratch;
            word.clear();
            for piece in pieces {
                match piece {
                    Piece::Text(text) => word.extend_from_slice(text.as_bytes()),
                    Piece::Key => push_hex(word, scatter(request.key)),
                    Piece::Number => push_decimal(word, request.key, 16),
                    Piece::Lap => push_decimal(word, request.lap, 1),
                    Piece::Random => push_decimal(word, self.rng.below(1_000_000_000), 1),
                    Piece::Value => self.workload.push_value(word, request.key, self.workload.version + request.lap),
                }
            }
            push_header(&mut self.output, b'$', word.len());
            self.output.extend_from_slice(word);
            self.output.extend_from_slice(b"\r\n");
        }
    }

    /// Returns the total length of the replies that are arrays.
    fn read_replies(&mut self, pipeline: &[Request]) -> io::Result<u64> {
        let mut array_elements = 0;
        for request in pipeline {
            let reply = self.read_reply()?;
            if request.command.is_get {
                self.verify_get(request, &reply)?;
            }
            if let Reply::Array(length) = reply {
                array_elements += length;
            }
        }
        Ok(array_elements)
    }

    fn read_reply(&mut self) -> io::Result<Reply> {
        self.reply.clear();
        self.socket.read_until(b'\n', &mut self.reply)?;
        let Some(line) = self.reply.strip_suffix(b"\r\n") else {
            return Err(io::Error::other("the server has closed the connection"));
        };
        let unexpected = || io::Error::other(format!("the server has answered {}", line.escape_ascii()));
        let length = |digits| str::from_utf8(digits).ok().and_then(|text| text.parse::<u32>().ok());
        match line {
            [b'+' | b':', ..] => Ok(Reply::Other),
            b"$-1" | b"*-1" => Ok(Reply::Nil),
            [b'$', digits @ ..] => {
                let length = length(digits).ok_or_else(unexpected)? as usize;
                self.reply.resize(length + 2, 0);
                self.socket.read_exact(&mut self.reply)?;
                self.reply.truncate(length);
                Ok(Reply::Bulk)
            }
            [b'*', digits @ ..] => {
                let length = length(digits).ok_or_else(unexpected)?;
                for _ in 0..length {
                    self.read_reply()?;
                }
                Ok(Reply::Array(length.into()))
            }
            _ => Err(unexpected()),
        }
    }

    fn verify_get(&mut self, request: &Request, reply: &Reply) -> io::Result<()> {
        let problem = match (reply, self.workload.is_absent) {
            (Reply::Nil, true) => return Ok(()),
            (Reply::Bulk, false) if self.is_expected_value(request) => return Ok(()),
            (_, true) => "should be absent",
            (Reply::Nil, false) => "is missing",
            (_, false) => "has a wrong value",
        };
        Err(io::Error::other(format!("key number {} ({:016x}) {problem}", request.key, scatter(request.key))))
    }

    fn is_expected_value(&mut self, request: &Request) -> bool {
        (self.workload.oldest_version..=self.workload.version + request.lap).any(|version| {
            self.scratch.clear();
            self.workload.push_value(&mut self.scratch, request.key, version);
            self.scratch == self.reply
        })
    }
}

fn run(workload: &Workload) -> io::Result<Vec<Sample>> {
    let mut connections: Vec<_> =
        (0..workload.connections).map(|_| Connection::open(workload)).collect::<io::Result<_>>()?;
    let next_index = AtomicU64::new(0);
    let began = Instant::now();
    let drive = |connection: &mut Connection| {
        // A failure stops the other connections too.
        connection.run(&next_index, began).inspect_err(|_| next_index.store(workload.requests, Ordering::Relaxed))
    };
    thread::scope(|scope| {
        let threads: Vec<_> = connections.iter_mut().map(|connection| scope.spawn(|| drive(connection))).collect();
        let mut samples = Vec::new();
        for thread in threads {
            samples.extend(thread.join().expect("a connection's thread has panicked")?);
        }
        Ok(samples)
    })
}

/// The last quarter is that of the run's time, and the longest wait is for a whole pipeline.
fn report(samples: &[Sample]) {
    let elapsed = samples.iter().map(|sample| sample.ended).max().unwrap_or_default();
    let longest = samples.iter().map(|sample| sample.latency).max().unwrap_or_default();
    let requests: u64 = samples.iter().map(|sample| sample.requests).sum();
    let late: u64 = samples.iter().filter(|sample| sample.ended > elapsed * 3 / 4).map(|sample| sample.requests).sum();
    let array_elements: u64 = samples.iter().map(|sample| sample.array_elements).sum();
    println!(
        r#"{{"requests":{requests},"rate":{:.1},"last_quarter_rate":{:.1},"longest_ms":{:.3},"array_elements":{}}}"#,
        requests as f64 / elapsed.as_secs_f64(),
        late as f64 / (elapsed / 4).as_secs_f64(),
        longest.as_secs_f64() * 1000.0,
        array_elements,
    );
}

fn main() -> ExitCode {
    let outcome = Workload::parse(std::env::args().skip(1))
        .map_err(|problem| format!("{problem}\n{USAGE}"))
        .and_then(|workload| run(&workload).map_err(|error| error.to_string()));
    match outcome {
        Ok(samples) => {
            report(&samples);
            ExitCode::SUCCESS
        }
        Err(problem) => {
            eprintln!("load: {problem}");
            ExitCode::FAILURE
        }
    }
}
