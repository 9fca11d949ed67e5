#include <math.h>

$machine
/* Perform a procedure on rows of `width` given numbers. What it carries goes from each row to the
   next, and then a row without an answer ends the run. Gives how many rows have none. */
int performRows(const int *head, const double *numbers, double *work, int rows, int width,
    const double *given, double *results, int guessed, int retries) {
  const int carried = head[hasCarried], count = head[hasResults];
  int unanswered = 0;
  for (long row = 0; row < rows && !(carried && unanswered); row++) {
    copy(width, given + row * width, work + head[atCarried] + carried);
    unanswered += perform(head, numbers, work, guessed, retries) >= isFailed;
    copy(count, work + head[atResults], results + row * count);
    copy(carried, work + head[atResults], work + head[atCarried]);
  }
  return unanswered;
}
