// The outcome in words: who decoded, who did not and why, and which of two methods did better.

import { asText } from "./changes.js";
import { count, fixed, listed, percent, runsText, shortened, words } from "./format.js";
import { errorCounts, lostUci, mean } from "./scores.js";

const FAILURES = {
  not_detected: (many) => `${many ? "were" : "was"} not found`,
  cfo_out_of_range: (many) => `${many ? "have CFOs" : "has a CFO"} past the range searched`,
};
// Other codes read well enough as they are.
const REASONS = {
  crc_failed: "the constellation is clean, but the bits do not fit",
  needs_combining: "this redundancy version cannot be decoded alone",
  cause_unknown: "the cause is unknown",
};
// These say how the samples were read, and not that something is wrong.
const REMARKS = ["start_found"];
// Under these a user is `ok`, but its bits are not to be relied on.
const SPOIL_ALL = ["low_sinr", "wrong_modulation"];
const SPOIL_BLOCKS = ["blocks_lost", "samples_lost", "phase_ambiguous", "fell_silent"];
const MOST_NAMES = 6;
const MOST_CLAUSES = 3;
// Smaller differences between two methods are left to chance.
const CLEAR_DB = 0.5;
const CLEAR_RATIO = 1.5;

const idOf = (user) => user.grant_id ?? user.user_id;

/** One entry for each user. A grant's layers share its outcome. */
export const sendersOf = (users) => [...new Map(users.map((user) => [idOf(user), user])).values()];

/** A grant with no transport block stands or falls by its UCI. */
export const hasFailed = (user) =>
  user.status !== "ok" || user.crc_ok === false || (user.crc_ok === null && lostUci(user).length > 0);

export const concerns = ({ code, user_ids: ids }, user) =>
  !REMARKS.includes(code) && ids.includes(idOf(user));

/** Returns one method's `text`, and its `grade`: "good", "doubtful" or "bad". */
export function verdictOf(method, view) {
  const users = sendersOf(method.users);
  const [failed, passed] = [true, false].map((wanted) => users.filter((user) => hasFailed(user) === wanted));
  const doubts = method.warnings.filter(({ code }) => !REMARKS.includes(code));
  const short = passed.filter((user) => lostUci(user).length);
  const names = (some) => namesOf(some, users.length);
  const topics = [...new Set(doubts.map((doubt) => `${words(doubt.code)}${where(doubt, method)}`))];
  const parts = [
    passed.length && successes(passed, names, method, view),
    ...failures(failed, names, doubts, !passed.length),
    short.length && `${names(short)} lost UCI`,
    !failed.length &&
      topics.length &&
      `${topics.length > MOST_CLAUSES ? `see the ${doubts.length} warnings` : `note ${listed(topics)}`}`,
  ];
  return {
    // An id keeps its own case.
    text: `${parts.filter(Boolean).join("; ")}.`.replace(
      /^(all \d+|both) users/,
      (start) => start[0].toUpperCase() + start.slice(1),
    ),
    grade: failed.length ? "bad" : doubts.length || short.length ? "doubtful" : "good",
  };
}

function namesOf(users, total) {
  if (users.length === total && total > 1) return total === 2 ? "both users" : `all ${total} users`;
  return users.length > MOST_NAMES
    ? count(users.length, "user")
    : listed(users.map((user) => shortened(idOf(user), 24)));
}

function successes(users, names, method, { decoded, truth }) {
  if (!decoded) return `${names(users)} ${users.length > 1 ? "were" : "was"} found`;
  const manner = (user) => {
    // A code may make up for anything, and then its CRC says so.
    if (user.crc_ok) return "decoded";
    const spoilt = ({ code, user_ids: ids }) =>
      SPOIL_ALL.includes(code) && (!ids.length || ids.includes(idOf(user)));
    if (method.warnings.some(spoilt)) return "had many errors";
    return user.trace?.marks.some(({ code }) => SPOIL_BLOCKS.includes(code)) ? "decoded in part" : "decoded";
  };
  const clauses = ["decoded", "decoded in part", "had many errors"].flatMap((text) => {
    const alike = users.filter((user) => manner(user) === text);
    return alike.length ? `${names(alike)} ${text}` : [];
  });
  const { wrong, sent } = errorCounts(users, method, truth);
  return `${clauses.join(", and ")}${wrong ? `, with ${share(wrong / sent)} of all symbols wrong` : ""}`;
}

/** Returns a clause for each group of users who failed alike. */
function failures(users, names, doubts, allFailed) {
  const groups = new Map();
  for (const user of users) {
    const causes = causesOf(user, doubts, allFailed);
    const key = JSON.stringify([failureOf(user, true), causes.map((cause) => reason(cause, []))]);
    groups.set(key, { causes, members: [...(groups.get(key)?.members ?? []), user] });
  }
  const clause = ({ causes, members }) => {
    const { status } = members[0];
    const reasons = [...new Set(causes.map((cause) => reason(cause, members)))].filter(
      (text) => text !== words(status),
    );
    const unknown =
      status === "ok" ? `, and no warning ${doubts.length ? "is tied to that" : "says why"}` : "";
    const why = reasons.length ? `: ${reasons.slice(0, 2).join(", and ")}` : unknown;
    return `${names(members)} ${failureOf(members[0], members.length > 1)}${why}`;
  };
  const rest = [...groups.values()].slice(MOST_CLAUSES).flatMap(({ members }) => members);
  return [
    ...[...groups.values()].slice(0, MOST_CLAUSES).map(clause),
    rest.length && `${names(rest)} failed in other ways`,
  ];
}

const share = (ratio) => (ratio < 1e-4 ? "under 0.01%" : `${percent(ratio, ratio < 0.01 ? 2 : 1)}%`);

function failureOf(user, many) {
  if (user.status === "ok") return user.crc_ok === false ? "failed the CRC" : "lost UCI";
  return FAILURES[user.status]?.(many) ?? `${many ? "have" : "has"} no result (${words(user.status)})`;
}

/** A warning about all users does not explain why only some of them failed. Found values come first. */
function causesOf(user, doubts, allFailed) {
  const weight = ({ values, fields }) => 2 * !!Object.keys(values).length + !!fields.length;
  return doubts
    .filter((doubt) => concerns(doubt, user) || (allFailed && !doubt.user_ids.length))
    .sort((one, other) => weight(other) - weight(one));
}

/** A warning in a few words, for these `users`. It claims no more than the warning does. */
function reason(warning, users) {
  const { code, fields, values } = warning;
  const found = Object.entries(values).map(([field, value]) => `${field} is ${shortened(asText(value), 24)}`);
  if (found.length) return `the samples fit if ${listed(found)}`;
  const [measured, needed] = ["sinr_db", "required_sinr_db"].map((name) =>
    span(users.map((user) => user[name])),
  );
  if (code === "low_sinr" && measured && needed)
    return `the SINR is ${measured} dB, where the MCS needs about ${needed} dB`;
  return `${REASONS[code] ?? words(code)}${where(warning)}${fields.length ? ` (check ${listed(fields, "or")})` : ""}`;
}

function span(values) {
  const known = values.filter(Number.isFinite);
  const ends = new Set([Math.min(...known), Math.max(...known)].map((value) => fixed(value, 1)));
  return known.length ? [...ends].join(" to ") : "";
}

function where({ code, blocks }, method) {
  const marks = (method?.users ?? [])
    .flatMap((user) => user.trace?.marks ?? [])
    .filter((mark) => mark.code === code);
  const named = [...new Set([...blocks, ...marks.flatMap((mark) => mark.blocks)])].sort(
    (one, other) => one - other,
  );
  return named.length ? ` at ${named.length > 1 ? "blocks" : "block"} ${shortened(runsText(named), 24)}` : "";
}

/** Returns the method that did `better` and `why`, by the first measure that parts them, or else null. */
export function compare({ methods, truth, decoded }) {
  const both = methods[0].users.map((_, index) => methods.every(({ users }) => !hasFailed(users[index])));
  const [one, other] = methods.map((method) => {
    const shared = method.users.filter((_, index) => both[index]);
    const squares = truth
      ? shared.map((user) => (user.cfo - truth.cfo[method.users.indexOf(user)]) ** 2)
      : [];
    return {
      users: method.users.filter((user) => !hasFailed(user)).length,
      wrong: errorCounts(shared, method, truth).wrong,
      // Without data the SINR is each method's own prediction. With data it is what the CFO was for.
      sinr: decoded ? mean(shared.map((user) => user.sinr_db)) : NaN,
      error: decoded ? NaN : Math.sqrt(mean(squares)),
    };
  });
  const gain = one.sinr - other.sinr;
  const measures = [
    [one.users - other.users, 0, `it ${decoded ? "decoded" : "found"} more users`],
    [other.wrong - one.wrong, 2 * Math.sqrt(one.wrong + other.wrong), "it made fewer symbol errors"],
    [gain, CLEAR_DB, `its mean SINR is ${fixed(Math.abs(gain), 1)} dB higher`],
    [Math.log(other.error / one.error), Math.log(CLEAR_RATIO), "its CFO errors are smaller"],
  ];
  const [lead, , why] = measures.find(([difference, least]) => Math.abs(difference) > least) ?? [];
  return why ? { better: methods[lead > 0 ? 0 : 1], why } : null;
}
