//! The replica's side of the replication handshake. It blocks on the primary, so it runs on its own thread.

use std::io::{self, BufRead, BufReader, Read, Write};

use parking_lot::Mutex;

use super::{Phase, Progress, ReplId};
use crate::config::Config;
use crate::keyspace::{Db, ReplicationPosition};
use crate::number::parse_int;
use crate::rdb::{self, Expired, Replacement};
use crate::resp::Reply;

/// Longer than any line that a primary has reason to send.
const MAX_LINE: u64 = 4096;
const MAX_SHOWN: usize = 300;

pub struct Plan {
    pub config: Config,
    /// The replid and offset of this server's data, to be sent with PSYNC.
    pub replication_position: Option<ReplicationPosition>,
    /// Send PSYNC with FAILOVER: the other server is still a replica of this one, and is to become the primary.
    pub asks_promotion: bool,
}

pub enum PsyncReply {
    /// Partial resync: the stream continues from this server's replication position, perhaps under a new replid.
    Continue(Option<ReplId>),
    /// Full sync: the primary's data has been loaded into a new store, which has its own replication position.
    Replace(Replacement),
}

/// Performs the handshake, and a full sync if needed. Afterwards `line` is at the first byte of the stream. The error
/// says what went wrong, and holds no password.
pub fn shake<L: Read + Write>(
    line: &mut BufReader<L>,
    plan: &Plan,
    progress: &Mutex<Progress>,
) -> Result<PsyncReply, String> {
    let mut talk = Talk { line, plan };
    talk.introduce()?;
    let (id, next) =
        plan.replication_position.map_or(("?".into(), -1), |at| (ReplId(at.id).to_string(), i128::from(at.offset) + 1));
    let request = ["PSYNC", &id, &next.to_string(), "FAILOVER"];
    let answer = talk.ask(&request[..3 + usize::from(plan.asks_promotion)])?;
    let unexpected = || talk.refusal("PSYNC", &answer);
    match answer.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
        [b"+CONTINUE"] if plan.replication_position.is_some() => Ok(PsyncReply::Continue(None)),
        [b"+CONTINUE", id] if plan.replication_position.is_some() => {
            Ok(PsyncReply::Continue(Some(ReplId::parse(id).ok_or_else(unexpected)?)))
        }
        [b"+FULLRESYNC", id, offset] => {
            let (id, offset) = ReplId::parse(id).zip(parse_size(offset)).ok_or_else(unexpected)?;
            progress.lock().phase = Phase::Loading;
            let loaded = talk.load(ReplicationPosition { id: id.0, offset, db: Db(0) }, progress);
            loaded
                .map(PsyncReply::Replace)
                .map_err(|why| format!("the full sync has failed, and has changed nothing: {why}"))
        }
        _ => Err(unexpected()),
    }
}

fn parse_size(text: &[u8]) -> Option<u64> {
    parse_int(text)?.try_into().ok()
}

struct Talk<'a, L> {
    line: &'a mut BufReader<L>,
    plan: &'a Plan,
}

impl<L: Read + Write> Talk<'_, L> {
    fn ask(&mut self, words: &[&str]) -> Result<Vec<u8>, String> {
        let mut request = Reply::default();
        request.bulks(words);
        let sent = self.line.get_mut().write_all(&request.bytes).and_then(|()| self.line.get_mut().flush());
        sent.and_then(|()| self.read_line()).map_err(|error| format!("no answer to {}: {error}", words[0]))
    }

    /// Reads the next non-empty line. A busy primary sends empty lines as keepalives.
    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            line.clear();
            self.line.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)?;
            if !line.ends_with(b"\n") {
                let why =
                    if line.len() as u64 == MAX_LINE { "it does not speak Redis's protocol" } else { "it has hung up" };
                return Err(io::Error::other(why));
            }
        }
        Ok(line.trim_ascii_end().to_vec())
    }

    fn refusal(&self, request: &str, answer: &[u8]) -> String {
        let answer = answer.strip_prefix(b"-").unwrap_or(answer);
        // An "unknown command" error echoes the command's arguments, so they are cut off.
        let end = memchr::memmem::find(answer, b", with args").unwrap_or(answer.len()).min(MAX_SHOWN);
        let mut text = String::from_utf8_lossy(&answer[..end]).replace(char::is_control, " ");
        let password = &self.plan.config.replication.password;
        if request == "AUTH" {
            text = text.replace(&format!("'{password}'"), "(redacted)").replace(&format!("`{password}`"), "(redacted)");
        }
        let advice = match text.split(' ').next() {
            Some("NOAUTH") => " Set masterauth",
            Some("WRONGPASS") => " See masterauth and masteruser",
            _ => "",
        };
        format!("it answers {request} with: {text}{advice}")
    }

    fn introduce(&mut self) -> Result<(), String> {
        let config = &self.plan.config;
        let pong = self.ask(&["PING"])?;
        if ![&b"+"[..], b"-NOAUTH", b"-NOPERM", b"-ERR operation not"].iter().any(|start| pong.starts_with(start)) {
            return Err(self.refusal("PING", &pong));
        }
        let user = &*config.replication.user;
        let password = &*config.replication.password;
        if !password.is_empty() {
            let answer =
                if user.is_empty() { self.ask(&["AUTH", password]) } else { self.ask(&["AUTH", user, password]) }?;
            if !answer.starts_with(b"+") {
                return Err(self.refusal("AUTH", &answer));
            }
        }
        // A primary may not support these options, so errors are ignored. Any other problem shows in its reply to
        // PSYNC.
        self.ask(&["REPLCONF", "listening-port", &config.announced_port().to_string()])?;
        if !config.replication.announced_host.is_empty() {
            self.ask(&["REPLCONF", "ip-address", &config.replication.announced_host])?;
        }
        self.ask(&["REPLCONF", "capa", "eof", "capa", "psync2"]).map(drop)
    }

    fn load(
        &mut self,
        mut replication_position: ReplicationPosition,
        progress: &Mutex<Progress>,
    ) -> rdb::Result<Replacement> {
        let header = self.read_line()?;
        let config = &self.plan.config;
        let mark = header.strip_prefix(b"$EOF:").filter(|mark| mark.len() == 40);
        let size = header.strip_prefix(b"$").and_then(parse_size);
        if mark.is_none() && size.is_none() {
            return Err(rdb::Error::Refused(self.refusal("PSYNC", &header)));
        }
        log::info!("Loading the primary's snapshot beside the present data, which is served meanwhile");
        {
            let progress = &mut *progress.lock();
            progress.total = size;
            progress.read = self.line.buffer().len() as u64;
        }
        let mut input = self.line.by_ref().take(size.unwrap_or(u64::MAX));
        Replacement::build(&config.dir, config.shared_store_options(), config.databases, |keys| {
            keys.order_limits = config.order_limits;
            let aux = rdb::load(&mut input, keys, Expired::Keep)?.aux;
            let mut end = [0; 40];
            let is_whole = match mark {
                Some(mark) => input.read_exact(&mut end).map(|()| end == mark)?,
                None => io::copy(&mut input, &mut io::sink()).map(|_| input.limit() == 0)?,
            };
            if !is_whole {
                return Err(rdb::Error::Damaged("it does not end where the primary has said"));
            }
            // A primary that is itself a replica cannot put a SELECT into the stream.
            if let Some((_, number)) = aux.iter().find(|field| field.0 == b"repl-stream-db") {
                let too_few = || rdb::Error::Refused("the stream is about a database beyond `databases`".into());
                replication_position.db = keys.db(parse_int(number).unwrap_or(0).max(0)).ok_or_else(too_few)?;
            }
            keys.set_replication_position(Some(replication_position));
            Ok(keys.save_replication_position()?)
        })
    }
}
