/* Forks once the VM has ended, and prints how the child did. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static void fork_and_report(void) {
    int status = -1;
    if (fork() == 0) _exit(0);
    wait(&status);
    printf("status %d\n", status);
}

void Init_late_fork(void) { atexit(fork_and_report); }
