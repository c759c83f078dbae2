// What follows from a user's result, with the truth or its grant beside it.

const UCI_PARTS = { harq_ack: "HARQ-ACK", csi1: "CSI 1", csi2: "CSI 2" };

/** Returns [name, bits] for each part of the UCI in the user's grant. The bits are null if it was lost. */
export const uciOf = (user) =>
  Object.entries(UCI_PARTS)
    .filter(([part]) => user.grant?.uci?.[`${part}_bits`])
    .map(([part, name]) => [name, user[part]?.values ?? null]);

export const lostUci = (user) => uciOf(user).filter(([, bits]) => !bits);

/** Counts the symbols that these `users` of a `method` were `sent`, and those that they got `wrong`. */
export function errorCounts(users, method, truth) {
  const counts = { wrong: 0, sent: 0 };
  for (const user of users) {
    const [decided, sent] = [user.symbols?.values, truth?.symbols?.[method.users.indexOf(user)]];
    for (let at = 0; decided && sent && at < decided.length; at += 2) {
      counts.wrong += Math.hypot(decided[at] - sent[at], decided[at + 1] - sent[at + 1]) > 1e-3;
      counts.sent++;
    }
  }
  return counts;
}

export function mean(values) {
  const known = values.filter(Number.isFinite);
  return known.reduce((sum, value) => sum + value, 0) / known.length;
}
