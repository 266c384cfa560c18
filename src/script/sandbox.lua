-- Turns a fresh interpreter into one that scripts can share. It runs once, after the libraries are in place.
--
-- Lua 5.1 has no read-only tables, so a script gets an empty stand-in for each shared table, and every function that
-- would look past a metatable is wrapped. Every function that catches errors is wrapped too: errors from Rust must
-- look like Lua's own, and the error that stops a script must not be caught.

local native, loading_redis = ...
local globals = _G
local error, next, pairs, pcall, rawget, rawset, select = error, next, pairs, pcall, rawget, rawset, select
local setmetatable, tonumber, tostring, type, unpack, xpcall = setmetatable, tonumber, tostring, type, unpack, xpcall
local collectgarbage, concat, insert = collectgarbage, table.concat, table.insert
local create, resume, wrap = coroutine.create, coroutine.resume, coroutine.wrap
local caught, compile, locate, spend = native.caught, native.compile, native.locate, native.spend

-- Read-only tables

local READ_ONLY = "Attempt to modify a readonly table"
local behind = {}

local function refuse()
  error(READ_ONLY, 2)
end

local function stand_in(contents, shown_metatable)
  local metatable = { __index = contents, __newindex = refuse, __metatable = shown_metatable or false }
  local proxy = setmetatable({}, metatable)
  behind[proxy] = contents
  return proxy, metatable
end

local function strict(contents)
  return setmetatable(contents, {
    __index = function(_, name)
      error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
    end,
  })
end

local function next_behind(t, key)
  return next(behind[t] or t, key)
end
globals.next = next_behind

function globals.pairs(t)
  if behind[t] then return next_behind, t, nil end
  return pairs(t)
end

function globals.rawget(t, ...)
  return rawget(behind[t] or t, ...)
end

function globals.rawset(t, ...)
  if behind[t] then error(READ_ONLY, 0) end
  return rawset(t, ...)
end

function globals.setmetatable(t, ...)
  if behind[t] then error(READ_ONLY, 0) end
  return setmetatable(t, ...)
end

function table.insert(t, ...)
  if behind[t] then error(READ_ONLY, 0) end
  insert(t, ...)
end

-- Catching errors

local function settle(ok, ...)
  if ok then return ok, ... end
  return false, caught((...))
end

-- As in Redis, an error reply is caught as its text.
local function settle_as_text(ok, ...)
  if ok then return ok, ... end
  local problem = caught((...))
  local text = type(problem) == "table" and rawget(problem, "err")
  return false, type(text) == "string" and text or problem
end

function globals.pcall(...)
  return settle_as_text(pcall(...))
end

-- The handler runs once the stack has unwound. Before that it could be inside the hook, where nothing would stop it.
local function handle(handler, ok, ...)
  if ok then return ok, ... end
  local _, result = settle(pcall(handler, caught((...))))
  return false, result
end

function globals.xpcall(body, handler)
  return handle(handler, pcall(body))
end

function coroutine.resume(...)
  return settle(resume(...))
end

-- A new coroutine counts its instructions from zero, so a tree of short ones would never reach the hook.
function coroutine.create(body)
  spend()
  return create(body)
end

function coroutine.wrap(body)
  spend()
  return wrap(body)
end

-- Loading source text

globals.loadstring = compile

function globals.load(read, name)
  local pieces = {}
  while true do
    local ok, piece = settle(pcall(read))
    if not ok then return nil, piece end
    if piece == nil or piece == "" then return compile(concat(pieces), name or "=(load)") end
    if type(piece) ~= "string" and type(piece) ~= "number" then return nil, "reader function must return a string" end
    pieces[#pieces + 1] = piece
  end
end

-- The rest of the standard library

local gmatch, next_match = string.gmatch, native.next_match

function string.gmatch(subject, pattern)
  gmatch(subject, pattern) -- This only checks the arguments.
  local from = 0
  local function advance(reached, ...)
    from = reached
    return ...
  end
  return function() return advance(next_match(subject, pattern, from)) end
end
string.gfind = string.gmatch

-- Libraries probe for the number of values at which this fails. In Redis that is when they and the arguments are over
-- 8,000, and the interpreter here has a larger stack. Lua's own also subtracts the bounds as C ints, which must not
-- overflow.
function globals.unpack(t, ...)
  if type(t) == "table" then
    local first, last = ...
    local from, to = tonumber(first) or 1, tonumber(last) or #t
    if from > to then return end
    if not (from > -2 ^ 30 and to < 2 ^ 30) or to - from + 2 + select("#", ...) > 8000 then
      error("too many results to unpack", 2)
    end
  end
  return unpack(t, ...)
end

-- The collector's settings would outlast the script.
local IGNORED = { stop = true, restart = true, setpause = true, setstepmul = true }

function globals.collectgarbage(option, ...)
  if IGNORED[option] then return 0 end
  spend()
  return collectgarbage(option, ...)
end

globals.os = { clock = os.clock }

-- These reach files, the environments of shared functions, or finalizers, which would run during later scripts.
for _, name in pairs({ "dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy" }) do
  globals[name] = nil
end

-- Sealing

local string_metatable = getmetatable("")
globals._G = nil
for name, value in pairs(globals) do
  if type(value) == "table" then globals[name] = stand_in(value) end
end
string_metatable.__metatable = stand_in({ __index = globals.string })

local environment, environment_metatable = stand_in(strict(globals), (stand_in({})))
globals._G = environment
local loading_globals = strict({ redis = stand_in(strict(loading_redis)) })

-- The ways in. Each returns whether the code ran to its end, and then its result or its error.

local function run_script(body, keys, args)
  globals.KEYS, globals.ARGV = keys, args
  local ok, result = xpcall(body, locate)
  globals.KEYS, globals.ARGV = nil, nil
  return ok, result
end

local function run_function(body, keys, args)
  return xpcall(function() return body(keys, args) end, locate)
end

local function set_loading(is_loading)
  environment_metatable.__index = is_loading and loading_globals or globals
end

return environment, run_script, run_function, set_loading
