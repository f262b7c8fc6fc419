# Writes workspace.RData: one table among other objects, as an old R on Windows would save it.
d <- list(
  named = factor(c(p = "a", q = NA, r = "b")),
  until = as.POSIXct(c("2010-04-03 00:30", "9999-12-31 12:00", NA), tz = "America/New_York"),
  latin = c(rawToChar(as.raw(c(0x62, 0xe9))), "a", "b"),
  twice = 1:3,
  twice = 4:6
)
d <- structure(d, class = "data.frame", row.names = 1:3)
helper <- function(x) x + 1
model <- lm(twice ~ 1, d["twice"])
save(helper, d, model, file = "workspace.RData", version = 2)
